// Package access turns a policy around: it lists who can do what in a
// repository, and what one workload can do anywhere. It speaks for
// accessControl alone; a door may refuse more.
package access

import (
	"fmt"
	"slices"
	"strings"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/inspect"
)

// Policy answers questions about one accessControl section.
type Policy struct {
	cfg      *ac.Config // nil without the section
	compiled *ac.Policy
}

// New takes the section, or nil if there is none, and what it compiled to.
func New(cfg *ac.Config, compiled *ac.Policy) *Policy { return &Policy{cfg, compiled} }

// Callers is those whom one rule is for.
type Callers struct {
	// Anonymous means callers without a credential, and Authenticated all with a valid one.
	Anonymous     bool     `json:"anonymous,omitempty"`
	Authenticated bool     `json:"authenticated,omitempty"`
	Users         []string `json:"users,omitempty"`
	Groups        []Group  `json:"groups,omitempty"`
}

// Group is the callers whose token gives them the name, and the Users whom accessControl.groups adds.
type Group struct {
	Name  string   `json:"name"`
	Users []string `json:"users,omitempty"`
}

func (c Callers) String() string {
	switch {
	case c.Anonymous:
		return "anonymous callers"
	case c.Authenticated:
		return "every authenticated caller"
	}
	var names []string
	for _, user := range c.Users {
		names = append(names, fmt.Sprintf("user %q", user))
	}
	for _, group := range c.Groups {
		name := fmt.Sprintf("group %q", group.Name)
		if len(group.Users) > 0 {
			name += " (configured: " + quoted(group.Users, ", ") + ")"
		}
		names = append(names, name)
	}
	return strings.Join(names, ", ")
}

func quoted(texts []string, separator string) string {
	list := make([]string, len(texts))
	for i, text := range texts {
		list[i] = fmt.Sprintf("%q", text)
	}
	return strings.Join(list, separator)
}

// Grant allows Actions if all Conditions hold.
type Grant struct {
	// Who has several elements only under tied patterns. A caller must then be among each.
	Who        []Callers      `json:"who,omitempty"`
	Actions    []ac.Action    `json:"actions"`
	Conditions []ac.Condition `json:"conditions,omitempty"`
	// Rules holds its paths under accessControl, one for each tied pattern.
	Rules []string `json:"rules"`
}

// Whom renders Who.
func (g Grant) Whom() string {
	var texts []string
	for _, callers := range g.Who {
		texts = append(texts, callers.String())
	}
	return strings.Join(texts, "; if also ")
}

var allActions = []ac.Action{ac.Read, ac.Create, ac.Update, ac.Delete}

// common returns the actions that both lists have, in the usual order.
func common(a, b []ac.Action) []ac.Action {
	return slices.DeleteFunc(slices.Clone(allActions), func(action ac.Action) bool {
		return !slices.Contains(a, action) || !slices.Contains(b, action)
	})
}

// withoutPolicy is what holds without an accessControl section.
func withoutPolicy() Grant {
	return Grant{Who: []Callers{{Authenticated: true}}, Actions: slices.Clone(allActions), Rules: []string{"no accessControl"}}
}

// grantsOf returns the rules of a pattern that give someone something.
func (p *Policy) grantsOf(pattern string) []Grant {
	var grants []Grant
	path, entry := inspect.PatternPath(pattern), p.cfg.Repositories[pattern]
	fallback := func(key string, who Callers, listed []ac.Action) {
		if actions := common(listed, allActions); len(actions) > 0 {
			grants = append(grants, Grant{Who: []Callers{who}, Actions: actions, Rules: []string{path + key}})
		}
	}
	fallback(".anonymousPolicy", Callers{Anonymous: true}, entry.AnonymousPolicy)
	fallback(".defaultPolicy", Callers{Authenticated: true}, entry.DefaultPolicy)
	for i := range entry.Policies {
		if g := p.grantOf(fmt.Sprintf("%s.policies[%d]", path, i), &entry.Policies[i]); g != nil {
			grants = append(grants, *g)
		}
	}
	return grants
}

// grantOf returns nil for a rule that is absent, or gives nobody anything.
func (p *Policy) grantOf(path string, rule *ac.Rule) *Grant {
	if rule == nil || len(rule.Users)+len(rule.Groups) == 0 || len(common(rule.Actions, allActions)) == 0 {
		return nil
	}
	who := Callers{Users: slices.Clone(rule.Users)}
	for _, name := range rule.Groups {
		who.Groups = append(who.Groups, Group{name, slices.Clone(p.cfg.Groups[name].Users)})
	}
	return &Grant{Who: []Callers{who}, Actions: common(rule.Actions, allActions), Conditions: slices.Clone(rule.Conditions), Rules: []string{path}}
}
