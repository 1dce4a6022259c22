// Package trust defines trust policies: which CI workflow may publish which packages for which user.
package trust

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/claimgate/claimgate/celmap"
)

// The actions of a policy. Unlist includes relisting.
const (
	Push   = "push"
	Unlist = "unlist"
)

const (
	maxFieldBytes = 4096
	maxPackages   = 200
)

// Policy is a trust policy, as the admin API shows it and as the store keeps it.
type Policy struct {
	ID       string `json:"id,omitempty"`
	Username string `json:"username"`
	Provider string `json:"provider"`
	Issuer   string `json:"issuer"`

	Owner        string `json:"owner"`
	OwnerID      string `json:"ownerId"`
	Repository   string `json:"repository"`
	RepositoryID string `json:"repositoryId"`

	Branch           string `json:"branch,omitempty"`
	Tag              string `json:"tag,omitempty"`
	Environment      string `json:"environment,omitempty"`
	Workflow         string `json:"workflow,omitempty"`
	ReusableWorkflow string `json:"reusableWorkflow,omitempty"`
	// AllowEvents opts in to events that someone outside the repository can set off.
	AllowEvents []string `json:"allowEvents,omitempty"`
	// Condition is a CEL expression over claims and vars.
	Condition string `json:"condition,omitempty"`

	Packages []string  `json:"packages"`
	Actions  []string  `json:"actions"`
	Created  time.Time `json:"created,omitzero"`
}

// provider is what differs between CI systems.
type provider struct {
	issuer      string
	owner, name *regexp.Regexp
	// normalize puts the provider's own fields in the form that match expects.
	normalize func(*Policy, *problems)
	// identify checks that the claims are the repository's; run checks the rest.
	identify func(*Policy, claims) error
	run      func(*Policy, claims) error
}

var providers = map[string]provider{"github": github, "gitlab": gitlab}

type problems []error

func (p *problems) need(ok bool, field, format string, args ...any) {
	if !ok {
		*p = append(*p, fmt.Errorf("%s: %s", field, fmt.Sprintf(format, args...)))
	}
}

var (
	numericID      = regexp.MustCompile(`^[1-9][0-9]{0,19}$`)
	packageID      = regexp.MustCompile(`^[\pL\p{Nd}\p{Mn}\p{Pc}]+(?:[.-][\pL\p{Nd}\p{Mn}\p{Pc}]+)*$`)
	impossibleRef  = regexp.MustCompile(`[ ~^:?\[\\]|\.\.|//|@\{|^/|[/.]$|(^|/)\.|\.lock$`)
	usernameFormat = regexp.MustCompile(`^[^\pC]{1,256}$`)
)

// ValidPackageID reports whether NuGet accepts id.
func ValidPackageID(id string) bool { return len([]rune(id)) <= 100 && packageID.MatchString(id) }

// ValidUsername reports whether a policy could have the name.
func ValidUsername(name string) bool { return usernameFormat.MatchString(name) }

// Normalize trims p, fills in its defaults, and refuses it if it could never
// match. issuers lists the configured ones. The error joins all problems.
func (p *Policy) Normalize(issuers []string) error {
	var errs problems
	p.trim(&errs)
	p.Provider = Fold(p.Provider)
	kind, known := providers[p.Provider]
	if !known {
		errs.need(false, "provider", "must be one of %q", slices.Sorted(maps.Keys(providers)))
		return errors.Join(errs...)
	}
	p.Issuer = cmp.Or(p.Issuer, kind.issuer)
	errs.need(slices.Contains(issuers, p.Issuer), "issuer", "%q is not among the configured issuers %q", p.Issuer, issuers)
	errs.need(ValidUsername(p.Username), "username", "required, with at most 256 printable characters")

	if owner, name, ok := cutLast(p.Repository, "/"); ok && Fold(owner) == Fold(p.Owner) {
		p.Repository = name
	}
	errs.need(kind.owner.MatchString(p.Owner), "owner", "want the name of the repository's owner")
	errs.need(kind.name.MatchString(p.Repository), "repository", "want the repository's name, without its owner and without wildcards")
	errs.need(numericID.MatchString(p.OwnerID), "ownerId", "want the owner's numeric id, which a new owner of the same name would not have")
	errs.need(numericID.MatchString(p.RepositoryID), "repositoryId", "want the repository's numeric id, which a new one of the same name would not have")

	errs.need(p.Branch != "refs/heads/" && p.Tag != "refs/tags/", "branch", "a prefix alone names no branch or tag; end it with *")
	p.Branch, p.Tag = strings.TrimPrefix(p.Branch, "refs/heads/"), strings.TrimPrefix(p.Tag, "refs/tags/")
	errs.need(p.Branch == "" || p.Tag == "", "tag", "a run has a branch or a tag, never both")
	for _, ref := range [][2]string{{"branch", p.Branch}, {"tag", p.Tag}} {
		errs.need(!impossibleRef.MatchString(ref[1]) && !strings.HasPrefix(ref[1], "refs/"), ref[0], "no git %s can match %q; the only wildcard is *", ref[0], ref[1])
	}
	kind.normalize(p, &errs)
	if p.Condition != "" {
		_, err := p.condition()
		errs.need(err == nil, "condition", "%v", err)
	}

	errs.need(len(p.Packages) > 0 && len(p.Packages) <= maxPackages, "packages", `list 1 to %d package ids or patterns; "*" is every package`, maxPackages)
	for _, pattern := range p.Packages {
		errs.need(ValidPackageID(strings.ReplaceAll(pattern, "*", "x")), "packages", "no package id can match %.100q", pattern)
	}
	if len(p.Actions) == 0 {
		p.Actions = []string{Push}
	}
	for i, action := range p.Actions {
		p.Actions[i] = Fold(action)
		errs.need(p.Actions[i] == Push || p.Actions[i] == Unlist, "actions", "%.40q is neither push nor unlist", action)
	}
	return errors.Join(errs...)
}

func (p *Policy) trim(errs *problems) {
	fields := map[string][]*string{
		"username": {&p.Username}, "provider": {&p.Provider}, "issuer": {&p.Issuer}, "owner": {&p.Owner}, "ownerId": {&p.OwnerID},
		"repository": {&p.Repository}, "repositoryId": {&p.RepositoryID}, "branch": {&p.Branch}, "tag": {&p.Tag},
		"environment": {&p.Environment}, "workflow": {&p.Workflow}, "reusableWorkflow": {&p.ReusableWorkflow}, "condition": {&p.Condition},
	}
	for name, list := range map[string][]string{"packages": p.Packages, "actions": p.Actions, "allowEvents": p.AllowEvents} {
		for i := range list {
			fields[name] = append(fields[name], &list[i])
		}
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		for _, field := range fields[name] {
			// A filter that trims to nothing would silently be no filter.
			errs.need(*field == "" || strings.TrimSpace(*field) != "", name, "holds only spaces")
			*field = strings.TrimSpace(*field)
			errs.need(len(*field) <= maxFieldBytes, name, "longer than the limit of %d bytes", maxFieldBytes)
			errs.need(name == "condition" || !strings.ContainsFunc(*field, unicode.IsControl), name, "holds a control character")
		}
	}
}

func (p *Policy) condition() (*celmap.Condition, error) {
	return celmap.CompileCondition(p.Condition, "claims", "vars")
}

// Fold lowers ASCII letters only. Unicode folding would let a look-alike, such as the Kelvin sign, pass for a K.
func Fold(text string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'A' && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, text)
}

func cutLast(text, separator string) (before, after string, found bool) {
	if i := strings.LastIndex(text, separator); i >= 0 {
		return text[:i], text[i+len(separator):], true
	}
	return text, "", false
}

func cleanPath(path string) string {
	parts := strings.Split(strings.ReplaceAll(path, `\`, "/"), "/")
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" || part == "." }), "/")
}
