package access

import (
	"cmp"
	"context"
	"maps"
	"slices"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/inspect/glob"
	"github.com/claimgate/claimgate/internal/inspect/partial"
)

// Workload says what one identity can do anywhere.
type Workload struct {
	Username string   `json:"username"`
	Groups   []string `json:"groups"`
	// Scopes is in order: of those that match a repository the first decides, together with those of the same Order.
	// One without grants is listed where it takes names away from one with them.
	Scopes []Scope `json:"patterns"`
	// Admin applies to every repository.
	Admin []Grant `json:"adminPolicy,omitempty"`
}

// Scope is a pattern as it is for one workload.
type Scope struct {
	// Order counts from 1, and is equal for patterns that are tied.
	Order int `json:"order"`
	// Pattern has the workload's values filled in. A placeholder that is left matches nothing.
	Pattern string `json:"pattern"`
	// Written is its key in accessControl.repositories.
	Written string `json:"written"`
	// Grants has no Who, and only conditions that depend on the request: the workload meets the others.
	Grants []Grant `json:"grants"`
}

// Workload lists what id, which a token gave, can do anywhere, or only in the given repositories.
func (p *Policy) Workload(ctx context.Context, id authn.Identity, only ...string) (Workload, error) {
	w := Workload{Username: id.Username(), Groups: append([]string{}, p.compiled.Groups(id)...), Scopes: []Scope{}}
	s := subject{id: id, groups: w.Groups}
	if p.cfg == nil {
		w.Scopes = append(w.Scopes, Scope{Order: 1, Pattern: "**", Grants: s.keep(ctx, withoutPolicy())})
		return w, nil
	}
	if admin := p.cfg.AdminPolicy; admin != nil {
		s.admin = slices.Contains(admin.Users, w.Username) || slices.ContainsFunc(admin.Groups, s.inGroup)
		if g := p.grantOf("adminPolicy", admin); g != nil {
			w.Admin = s.keep(ctx, *g)
		}
	}

	values := glob.Values{"username": id.Username()}
	for name := range id.Vars() {
		values["vars."+name] = id.Var(name)
	}
	scopes := map[*glob.Pattern]Scope{}
	var granting, others []*glob.Pattern
	for _, written := range slices.Sorted(maps.Keys(p.cfg.Repositories)) {
		pattern := glob.Parse(written).For(values)
		scopes[pattern] = Scope{Pattern: pattern.Text, Written: written, Grants: s.keep(ctx, p.grantsOf(written)...)}
		switch {
		case !pattern.MayMatch():
		case len(only) > 0 && !slices.ContainsFunc(only, func(name string) bool { return pattern.Matches(name, values) }):
		case len(scopes[pattern].Grants) > 0:
			granting = append(granting, pattern)
		default:
			others = append(others, pattern)
		}
	}
	listed := append(exceptions(others, granting), granting...)
	slices.SortFunc(listed, func(a, b *glob.Pattern) int {
		return cmp.Or(cmp.Compare(b.Rank, a.Rank), cmp.Compare(scopes[a].Written, scopes[b].Written))
	})
	order := 0
	for i, pattern := range listed {
		if i == 0 || pattern.Rank != listed[i-1].Rank {
			order++
		}
		scope := scopes[pattern]
		scope.Order = order
		w.Scopes = append(w.Scopes, scope)
	}
	return w, ctx.Err()
}

// exceptions returns those of others that may decide a name of one of granting. In doubt that is all of them.
func exceptions(others, granting []*glob.Pattern) []*glob.Pattern {
	var search glob.Search
	needed := map[*glob.Pattern]bool{}
	search.Overlaps(others, granting, func(other, grant glob.Form, _ string) bool {
		needed[other.Pattern] = needed[other.Pattern] || other.Rank >= grant.Rank
		return true
	})
	return slices.DeleteFunc(others, func(other *glob.Pattern) bool { return !needed[other] && !search.Incomplete })
}

// subject is the workload in question.
type subject struct {
	id     authn.Identity
	groups []string
	admin  bool
	judge  partial.Judge
}

func (s *subject) inGroup(name string) bool { return slices.Contains(s.groups, name) }

func (s *subject) among(who Callers) bool {
	if s.id.Anonymous() {
		return who.Anonymous
	}
	return who.Authenticated || slices.Contains(who.Users, s.id.Username()) || slices.ContainsFunc(who.Groups, func(g Group) bool { return s.inGroup(g.Name) })
}

// keep returns what the rules give the subject. A rule falls apart if its actions are left with different conditions.
func (s *subject) keep(ctx context.Context, rules ...Grant) []Grant {
	kept := []Grant{}
	for _, rule := range rules {
		if !s.among(rule.Who[0]) {
			continue
		}
		first := len(kept)
		for _, action := range rule.Actions {
			open, possible := s.openConditions(ctx, rule.Conditions, action)
			if !possible {
				continue
			}
			if i := slices.IndexFunc(kept[first:], func(g Grant) bool { return slices.Equal(g.Conditions, open) }); i >= 0 {
				kept[first+i].Actions = append(kept[first+i].Actions, action)
			} else {
				kept = append(kept, Grant{Actions: []ac.Action{action}, Conditions: open, Rules: rule.Rules})
			}
		}
	}
	return kept
}

// openConditions returns those that depend on the request, unless another can never hold.
func (s *subject) openConditions(ctx context.Context, conditions []ac.Condition, action ac.Action) (open []ac.Condition, possible bool) {
	for _, condition := range conditions {
		given := map[string]any{
			"action": string(action), "claims": s.id.Claims(),
			"user": map[string]any{"username": s.id.Username(), "groups": s.groups},
			"auth": map[string]any{"anonymous": s.id.Anonymous(), "admin": s.admin},
		}
		switch s.judge.Verdict(ctx, condition.Expression, given, s.id.Vars()) {
		case partial.Never:
			return nil, false
		case partial.Depends:
			open = append(open, condition)
		}
	}
	return open, true
}
