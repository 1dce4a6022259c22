package lint

import (
	"fmt"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/inspect/glob"
)

const (
	sharedGroup    = "its tokens can choose their groups, and so take %q, which %s too; that gives them %s on %s. Start its groups with a prefix of their own, or list those that it may give"
	sharedVariable = "its tokens can choose vars.%s, and so pass for those of %s: %q then gives both the same repositories, such as %s. Give each issuer its own variable, or start the value with its own prefix"

	// These keep the checks linear, whatever the entries have in common.
	maxSourcesPerText = 32
	maxLiterals       = 16
	maxPatternsTried  = 32
	maxValueLength    = 255
)

// source is an expression of an entry's mapping.
type source struct {
	*entry
	node ast.Expr
}

// sourceIndex finds the sources that may give a value, by the literal text of their entries. Those under "" fix neither end of it.
type sourceIndex map[string][]source

func indexSources(sources []source) sourceIndex {
	index := sourceIndex{}
	for _, s := range sources {
		texts := s.literals
		if s.yields(s.node, nonsense) || slices.ContainsFunc(texts, func(text string) bool { return s.yields(s.node, nonsense+text+nonsense) }) {
			texts = []string{""}
		}
		for _, text := range texts {
			if len(index[text]) < maxSourcesPerText {
				index[text] = append(index[text], s)
			}
		}
	}
	return index
}

// yielding returns sources that can give value.
func (index sourceIndex) yielding(value string) []source {
	if len(value) > maxValueLength {
		return nil
	}
	var found []source
	for i := range len(value) + 1 {
		for _, s := range slices.Concat(index[value[:i]], index[value[i:]]) {
			if !slices.Contains(found, s) && s.yields(s.node, value) {
				found = append(found, s)
			}
		}
	}
	return found
}

func anyYields(sources []source, value string) bool {
	return slices.ContainsFunc(sources, func(s source) bool { return s.yields(s.node, value) })
}

func severalSigners(sources []source) bool {
	return slices.ContainsFunc(sources, func(s source) bool { return s.signer != sources[0].signer })
}

// checkSharedGroups finds a group of the policy's that is meant for one issuer's workloads, and that another's tokens can name for themselves.
func (l *linter) checkSharedGroups(p *policy) {
	var sources []source
	for _, e := range l.entries {
		sources = append(sources, source{e, e.groups.Root})
	}
	if !severalSigners(sources) {
		return
	}
	index, seen, warned := indexSources(sources), map[string]bool{}, map[*entry]bool{}
	check := func(rule ac.Rule, example func() (glob.Example, bool)) {
		for _, group := range rule.Groups {
			if seen[group] || len(rule.Actions) == 0 || l.full(sharedGroup) || l.asksForIssuer(rule) {
				continue
			}
			seen[group] = true
			givers := index.yielding(group)
			for _, s := range givers {
				owner := otherOwner(s, givers, p.Groups[group])
				if warned[s.entry] || owner == "" || !s.chooses(s.node, group) {
					continue
				}
				e, ok := example()
				if seen[group] = ok; ok {
					warned[s.entry] = true
					l.warn(s.groups.Path, sharedGroup, group, owner, fmt.Sprint(rule.Actions), e)
				}
			}
		}
	}
	if p.AdminPolicy != nil {
		check(*p.AdminPolicy, anyRepository)
	}
	for _, pattern := range p.patterns {
		for _, rule := range p.Repositories[pattern.Text].Policies {
			check(rule, func() (glob.Example, bool) { return p.example(pattern, p.samples) })
		}
	}
}

// otherOwner says who else gives a group, or is "" if nobody outside s's issuer does.
func otherOwner(s source, givers []source, configured ac.Group) string {
	if i := slices.IndexFunc(givers, func(other source) bool { return other.signer != s.signer }); i >= 0 {
		return givers[i].path + " gives"
	}
	foreign := func(user string) bool { return len(user) <= maxValueLength && !s.yields(s.username.Root, user) }
	if i := slices.IndexFunc(configured.Users, foreign); i >= 0 {
		return fmt.Sprintf("accessControl.groups gives to %q", configured.Users[i])
	}
	return ""
}

// asksForIssuer reports whether a condition of the rule can tell issuers apart.
func (l *linter) asksForIssuer(rule ac.Rule) bool {
	return slices.ContainsFunc(rule.Conditions, func(c ac.Condition) bool {
		x := l.parseCondition("", c.Expression)
		return slices.Contains(x.Fields("claims"), "iss") || strings.Contains(c.Expression, "username")
	})
}

// checkSharedVariable finds a value of the placeholder that one issuer's workloads have, and that another's tokens can choose.
func (l *linter) checkSharedVariable(p *policy, name string, patterns []*glob.Pattern, sources []source) {
	if !severalSigners(sources) {
		return
	}
	patterns = slices.DeleteFunc(slices.Clone(patterns), p.isLock)
	patterns = patterns[:min(len(patterns), maxPatternsTried)]
	index, warned := indexSources(sources), map[*entry]bool{}
	for _, owner := range sources {
		for _, value := range owner.samples() {
			for _, s := range index.yielding(value) {
				if warned[s.entry] || s.signer == owner.signer || l.full(sharedVariable) || !s.chooses(s.node, value) {
					continue
				}
				for _, pattern := range patterns {
					if !l.serves(p, pattern, s.entry) || !l.serves(p, pattern, owner.entry) {
						continue
					}
					if e, ok := p.example(pattern, glob.Values{name: value}); ok && e.Values[name] != "" {
						warned[s.entry] = true
						l.warn(s.path+".claimMapping.variables", sharedVariable, strings.TrimPrefix(name, "vars."), owner.path, pattern.Text, e)
						break
					}
				}
			}
		}
	}
}

// samples returns a few repository paths that s can give.
func (s source) samples() []string {
	var found []string
	affixes := append([]string{""}, s.literals[:min(len(s.literals), maxLiterals)]...)
	try := func(value string) {
		if len(found) < maxLiterals && ac.ValidRepository(value) && s.yields(s.node, value) {
			found = append(found, value)
		}
	}
	for _, prefix := range affixes {
		for _, suffix := range affixes {
			if try(prefix + "example" + suffix); len(found) > 0 {
				return found
			}
		}
	}
	for _, text := range affixes {
		try(text)
	}
	return found
}

// serves reports whether the pattern can give anything to a workload of the entry.
func (l *linter) serves(p *policy, pattern *glob.Pattern, e *entry) bool {
	isUser := func(user string) bool { return len(user) <= maxValueLength && e.yields(e.username.Root, user) }
	isGroup := func(group string) bool {
		return len(group) <= maxValueLength && e.yields(e.groups.Root, group) || slices.ContainsFunc(p.Groups[group].Users, isUser)
	}
	rules := p.Repositories[pattern.Text]
	return len(rules.DefaultPolicy) > 0 || slices.ContainsFunc(rules.Policies, func(rule ac.Rule) bool {
		return !l.asksForIssuer(rule) && (slices.ContainsFunc(rule.Users, isUser) || slices.ContainsFunc(rule.Groups, isGroup))
	})
}
