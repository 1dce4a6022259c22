package trust

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"
)

// The ecosystems. Each is also the name of its door and the kind of its keys.
const (
	NuGet = "nuget"
	NPM   = "npm"
)

// Ecosystems lists them, the default first.
var Ecosystems = []string{NuGet, NPM}

// The actions of a policy.
const (
	// Push includes NuGet's symbols and npm's dist-tags.
	Push = "push"
	// Unlist is NuGet's, and includes relisting.
	Unlist = "unlist"
	// Deprecate and Unpublish are npm's. Unpublish includes Deprecate.
	Deprecate = "deprecate"
	Unpublish = "unpublish"
)

// ecosystem is what differs between package registries.
type ecosystem struct {
	actions []string
	// byUser is set where a workflow logs in with a username, and gets one key for all of a policy's packages.
	// Otherwise it names a package, and gets a key for that.
	byUser bool
	// noun is what a package's name is called.
	noun    string
	valid   func(name string) bool
	matches func(pattern, name string) bool
}

var ecosystems = map[string]ecosystem{
	NuGet: {
		actions: []string{Push, Unlist}, byUser: true, noun: "package id", valid: ValidPackageID,
		matches: func(pattern, id string) bool { return glob(Fold(pattern), Fold(id)) },
	},
	NPM: {
		actions: []string{Push, Deprecate, Unpublish}, noun: "package name", valid: validPackageName,
		// A name that differs only in case is another package to some registries and the same to others, so no wildcard gives a capital.
		matches: func(pattern, name string) bool {
			return pattern == name || name == Fold(name) && (pattern == "*" || glob(pattern, name))
		},
	},
}

// glob is for patterns that hold no special character but *, which stops at a slash.
func glob(pattern, name string) bool {
	matched, err := path.Match(pattern, name)
	return err == nil && matched
}

// Actions lists the actions that a policy of the ecosystem can have.
func Actions(ecosystem string) []string { return slices.Clone(ecosystems[ecosystem].actions) }

var (
	packageID   = regexp.MustCompile(`^[\pL\p{Nd}\p{Mn}\p{Pc}]+(?:[.-][\pL\p{Nd}\p{Mn}\p{Pc}]+)*$`)
	packageName = regexp.MustCompile(`^(?:@[\w~-][\w.~-]*/[\w~-]|[A-Za-z0-9~])[\w.~-]*$`)
)

// ValidPackage reports whether name can be that of a package in the ecosystem.
func ValidPackage(ecosystem, name string) bool {
	kind, known := ecosystems[ecosystem]
	return known && kind.valid(name)
}

// ValidPackageID reports whether NuGet accepts id.
func ValidPackageID(id string) bool { return len([]rune(id)) <= 100 && packageID.MatchString(id) }

// validPackageName takes capitals, which old npm packages have.
func validPackageName(name string) bool {
	return len(name) <= 214 && packageName.MatchString(name) && Fold(name) != "node_modules" && Fold(name) != "favicon.ico"
}

// normalizeGrant checks the fields whose meaning depends on the ecosystem.
func (p *Policy) normalizeGrant(errs *problems) {
	p.Ecosystem = cmp.Or(Fold(p.Ecosystem), NuGet)
	kind, known := ecosystems[p.Ecosystem]
	if !known {
		errs.need(false, "ecosystem", "must be one of %q", Ecosystems)
		return
	}
	if kind.byUser {
		errs.need(ValidUsername(p.Username), "username", "required for NuGet, with at most 256 printable characters; for npm, set ecosystem: npm instead")
	} else {
		errs.need(p.Username == "", "username", "npm's clients send none; leave it out")
	}
	errs.need(len(p.Packages) > 0 && len(p.Packages) <= maxPackages, "packages", `list 1 to %d %ss or patterns; "*" is every package`, maxPackages, kind.noun)
	for _, pattern := range p.Packages {
		example := strings.ReplaceAll(pattern, "*", "x")
		errs.need(kind.valid(example) && kind.matches(pattern, example), "packages", "no %s can match %.100q", kind.noun, pattern)
	}
	if len(p.Actions) == 0 {
		p.Actions = []string{Push}
	}
	for i, action := range p.Actions {
		p.Actions[i] = Fold(action)
		errs.need(slices.Contains(kind.actions, p.Actions[i]), "actions", "%.40q is neither %s", action, strings.Join(kind.actions, " nor "))
	}
}

// Allows reports whether p's keys may do action.
func (p *Policy) Allows(action string) bool {
	return slices.Contains(p.Actions, action) || action == Deprecate && slices.Contains(p.Actions, Unpublish)
}

// Lists reports whether the package is one of p's.
func (p *Policy) Lists(name string) bool {
	kind, known := ecosystems[p.Ecosystem]
	return known && slices.ContainsFunc(p.Packages, func(pattern string) bool { return kind.matches(pattern, name) })
}
