// Package lint finds policy that loads, but is probably wider or narrower than its author thinks.
package lint

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door/forward"
)

type linter struct {
	cfg      *config.Config
	warnings []string
}

// Warnings returns all that deserves a look in cfg, each with its field path.
func Warnings(cfg *config.Config) []string {
	l := &linter{cfg: cfg, warnings: slices.Clone(cfg.Warnings)}
	var entries []entry
	for i, issuer := range cfg.Issuers() {
		e := l.parseEntry(i, issuer)
		entries = append(entries, e)
		l.checkEntry(e)
		for _, x := range e.all {
			l.checkExpression(x)
		}
	}
	l.checkUsernames(entries)
	if cfg.HTTP.AccessControl != nil {
		l.checkPolicy(cfg.HTTP.AccessControl)
	}
	if cfg.Exchange != nil {
		l.checkExchange(cfg.Exchange, entries)
	}
	return l.warnings
}

func (l *linter) warn(path, format string, args ...any) {
	l.warnings = append(l.warnings, path+": "+fmt.Sprintf(format, args...))
}

func (l *linter) checkExpression(x expression) {
	for _, name := range x.fields("claims") {
		l.checkClaimName(x.path, name)
	}
	for _, pattern := range x.unanchored() {
		l.warn(x.path, "matches(%q) is unanchored, so a part of the value is enough; write ^(?:...)$", pattern)
	}
	l.checkSubjects(x.path, x.literals())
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

func (l *linter) checkExchange(cfg *config.Exchange, entries []entry) {
	for i, rule := range cfg.Rules {
		x := parse(fmt.Sprintf("exchange.rules[%d].expression", i), rule.Expression)
		l.checkExpression(x)
		l.checkNames(x.path, x.fields("claims"), entries)
	}
	if cfg.Oxide != nil {
		for i, silo := range cfg.Oxide.Silos {
			if silo.Token != "" {
				l.warn(fmt.Sprintf("exchange.oxide.silos[%d].token", i), "a secret stands in the configuration; use tokenFile")
			}
		}
	}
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
	if l.cfg.Protects(config.DoorForwardAuth) == config.ProtectsAny && len(cfg.Repositories) > 0 && !l.cfg.HasRegistry() {
		l.warn("forwardAuth.protects", `"any" only authenticates, and cannot enforce accessControl.repositories`)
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
	if l.cfg.TokenService != nil {
		l.warn(path, "tokenService cannot enforce create without update or the reverse, and grants no push for one alone")
	}
	if l.cfg.Protects(config.DoorForwardAuth) == config.ProtectsRegistry && l.cfg.Registry.Backend == nil {
		l.warn(path, "forwardAuth cannot enforce create without update or the reverse unless registry.backend is set, and refuses every tag write")
	}
}

var requestFields = strings.Fields("time method userAgent action repository reference referenceType tag digest user auth client tls claims")

var connectionFields = map[string]accesscontrol.Unseen{"tls": accesscontrol.UnseenTLS, "client": accesscontrol.UnseenClient}

func (l *linter) checkRule(path string, rule accesscontrol.Rule, defaults []accesscontrol.Action) {
	l.checkSubjects(path+".users", rule.Users)
	if slices.Contains(rule.Actions, accesscontrol.Create) || slices.Contains(rule.Actions, accesscontrol.Update) {
		l.checkActions(path+".actions", slices.Concat(rule.Actions, defaults))
	}
	for i, condition := range rule.Conditions {
		x := parse(fmt.Sprintf("%s.conditions[%d].expression", path, i), condition.Expression)
		l.checkExpression(x)
		for _, name := range x.fields("req") {
			switch {
			case !slices.Contains(requestFields, name):
				l.warn(x.path, "req has no field %q, so the condition fails", name)
			case l.cfg.TokenService != nil && slices.Contains([]string{"reference", "referenceType", "tag", "digest", "method"}, name):
				l.warn(x.path, "tokenService cannot enforce a condition on req.%s, and grants nothing that depends on it", name)
			case l.cfg.ForwardAuth != nil && forward.Unseen(l.cfg)&connectionFields[name] != 0:
				l.warn(x.path, "forwardAuth cannot enforce a condition on req.%s (req.client needs http.trustedProxies), and grants nothing that depends on it", name)
			}
		}
	}
}
