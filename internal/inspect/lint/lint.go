// Package lint finds policy that loads, but is probably wider or narrower than its author thinks.
package lint

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config/celscan"
	"github.com/claimgate/claimgate/internal/door"
)

type linter struct {
	cfg      *door.Config
	entries  []entry
	warnings []string
}

// Warnings returns all that deserves a look in cfg, each with its field path.
func Warnings(cfg *door.Config) []string {
	l := &linter{cfg: cfg, warnings: slices.Clone(cfg.Warnings)}
	for i, issuer := range cfg.Issuers() {
		e := l.parseEntry(i, issuer)
		l.entries = append(l.entries, e)
		l.checkEntry(e)
		for _, x := range e.all {
			l.checkExpression(x)
		}
	}
	l.checkUsernames(l.entries)
	if cfg.HTTP.AccessControl != nil {
		l.checkPolicy(cfg.HTTP.AccessControl)
	}
	for _, spec := range cfg.Specs {
		if spec.On && spec.Lint != nil {
			spec.Lint(forDoor{l})
		}
	}
	return l.warnings
}

func (l *linter) warn(path, format string, args ...any) {
	l.warnings = append(l.warnings, path+": "+fmt.Sprintf(format, args...))
}

func (l *linter) checkExpression(x celscan.Expression) {
	for _, name := range x.Fields("claims") {
		l.checkClaimName(x.Path, name)
	}
	for _, pattern := range x.Unanchored() {
		l.warn(x.Path, "matches(%q) is unanchored, so a part of the value is enough; write ^(?:...)$", pattern)
	}
	l.checkSubjects(x.Path, x.Literals())
}

func (l *linter) checkClaimName(path, name string) {
	if strings.HasPrefix(name, "kubernetes.io/") {
		l.warn(path, "the flat claim %q exists only in legacy Secret tokens, which can never pass; use claims['kubernetes.io'].namespace and .serviceaccount.name", name)
	}
}

// oldSubject finds GitHub's sub without ids, alone or after the issuer.
var oldSubject = regexp.MustCompile(`(?:^\^?|/)repo:([\w.-]+)/`)

func (l *linter) checkSubjects(path string, texts []string) {
	for _, text := range texts {
		match := oldSubject.FindStringSubmatch(text)
		if match != nil && !slices.ContainsFunc(texts, func(other string) bool { return strings.Contains(other, "repo:"+match[1]+"@") }) {
			l.warn(path, "%q misses GitHub's new sub, repo:%s@OWNER_ID/NAME@REPO_ID:..., which new and renamed repositories get; use repository_owner_id and repository", text, match[1])
		}
	}
}

// forDoor is the [door.Linter].
type forDoor struct{ *linter }

func (l forDoor) Warn(path, format string, args ...any) { l.warn(path, format, args...) }

func (l forDoor) Expression(path, source string) celscan.Expression {
	x := celscan.Parse(path, source)
	l.checkExpression(x)
	l.checkNames(path, x.Fields("claims"), l.entries)
	return x
}

// checkNames warns of a name among the used claims whose id is neither used too nor pinned by one of the entries.
func (l *linter) checkNames(path string, used []string, entries []entry) {
	for _, name := range used {
		ids := idClaims[name]
		if ids != nil && !overlaps(used, ids) && !slices.ContainsFunc(entries, func(e entry) bool { return e.pinned(ids) }) {
			l.warn(path, "it trusts the name in %s, which someone else can take after a rename or deletion; pin the id in %s too", name, ids[0])
			return
		}
	}
}

var (
	notLiteral  = regexp.MustCompile(`\$?\{[^}]*\}|\[[^\]]*\]`)
	neverInName = regexp.MustCompile(`[^a-z0-9._/*?{},\\-]|^/|//|/$`)
)

func (l *linter) checkPolicy(cfg *accesscontrol.Config) {
	if policy, err := accesscontrol.Compile(*cfg); err == nil {
		for _, tie := range policy.Ties() {
			l.warn("http.accessControl.repositories", "the patterns %q and %q are tied; where both match, both must allow", tie[0], tie[1])
		}
	}
	for _, glob := range slices.Sorted(maps.Keys(cfg.Repositories)) {
		path, repository := fmt.Sprintf("http.accessControl.repositories[%q]", glob), cfg.Repositories[glob]
		if stray := neverInName.FindString(notLiteral.ReplaceAllString(glob, "x")); stray != "" {
			l.warn(path, "no repository name has %q there, so this neither grants nor locks anything", stray)
		}
		l.checkActions(path+".defaultPolicy", repository.DefaultPolicy)
		l.checkActions(path+".anonymousPolicy", repository.AnonymousPolicy)
		for i, rule := range repository.Policies {
			l.checkRule(fmt.Sprintf("%s.policies[%d]", path, i), rule, repository.DefaultPolicy)
		}
	}
	if cfg.AdminPolicy != nil {
		l.checkRule("http.accessControl.adminPolicy", *cfg.AdminPolicy, nil)
	}
}

func (l *linter) checkActions(path string, actions []accesscontrol.Action) {
	if slices.Contains(actions, accesscontrol.Create) == slices.Contains(actions, accesscontrol.Update) {
		return
	}
	for _, spec := range l.cfg.Specs {
		if spec.On && spec.Sight.BlindPush != "" {
			l.warn(path, "%s cannot enforce create without update or the reverse%s", spec.Name, spec.Sight.BlindPush)
		}
	}
}

var requestFields = strings.Fields("time method userAgent action repository reference referenceType tag digest user auth client tls claims")

var unseenFields = map[string]accesscontrol.Unseen{
	"tls": accesscontrol.UnseenTLS, "client": accesscontrol.UnseenClient, "method": accesscontrol.UnseenMethod,
	"reference": accesscontrol.UnseenReference, "referenceType": accesscontrol.UnseenReference,
	"tag": accesscontrol.UnseenReference, "digest": accesscontrol.UnseenReference,
}

func (l *linter) checkRule(path string, rule accesscontrol.Rule, defaults []accesscontrol.Action) {
	l.checkSubjects(path+".users", rule.Users)
	if slices.Contains(rule.Actions, accesscontrol.Create) || slices.Contains(rule.Actions, accesscontrol.Update) {
		l.checkActions(path+".actions", slices.Concat(rule.Actions, defaults))
	}
	for i, condition := range rule.Conditions {
		x := celscan.Parse(fmt.Sprintf("%s.conditions[%d].expression", path, i), condition.Expression)
		l.checkExpression(x)
		for _, name := range x.Fields("req") {
			l.checkField(x.Path, name)
		}
	}
}

func (l *linter) checkField(path, name string) {
	if !slices.Contains(requestFields, name) {
		l.warn(path, "req has no field %q, so the condition fails", name)
	}
	for _, spec := range l.cfg.Specs {
		if !spec.On || spec.Sight.Unseen&unseenFields[name] == 0 {
			continue
		}
		var remedy string
		if spec.Sight.Remedy != "" {
			remedy = " (" + spec.Sight.Remedy + ")"
		}
		l.warn(path, "%s cannot enforce a condition on req.%s%s, and grants nothing that depends on it", spec.Name, name, remedy)
	}
}
