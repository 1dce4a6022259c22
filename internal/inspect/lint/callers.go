package lint

import (
	"context"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"

	ac "github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config/celscan"
	"github.com/claimgate/claimgate/internal/inspect/partial"
)

// caller is what a condition sees of an identity. Any value may be [partial.Unknown].
type caller struct {
	username, groups any
	claims, vars     map[string]any
}

// unknownCaller has all the claims and variables that x reads.
func unknownCaller(x celscan.Expression) caller {
	return caller{partial.Unknown, partial.Unknown, allSet(x.Fields("claims"), partial.Unknown), allSet(x.Fields("vars"), partial.Unknown)}
}

func allSet(names []string, value any) map[string]any {
	values := map[string]any{}
	for _, name := range names {
		values[name] = value
	}
	return values
}

// inputs suits both a policy's condition, with the given fields of req, and a door's rule.
func (c caller) inputs(given map[string]any) map[string]any {
	req, user := partial.Request(given), map[string]any{"username": c.username, "groups": c.groups}
	req["user"], req["claims"] = user, c.claims
	return map[string]any{"req": req, "user": user, "claims": c.claims, "vars": c.vars, "request": partial.Unknown}
}

// admission is the question that [linter.admits] answers.
type admission struct {
	entry      *entry
	expression string
}

// admits reports whether the expression can be true for a workload of the entry, going by its issuer, username and fixed variables.
func (l *linter) admits(e *entry, expression string) bool {
	if known, ok := l.admissions[admission{e, expression}]; ok {
		return known
	}
	x := l.parseCondition("", expression)
	c := unknownCaller(x)
	if !e.SkipIssuerVerification {
		c.claims["iss"] = e.Issuer.Issuer
	}
	for name := range c.vars {
		if text, whole := e.prefix(e.variables[name], 0); whole {
			c.vars[name] = text
		} else if e.variables[name] == nil {
			delete(c.vars, name)
		}
	}
	admitted := slices.ContainsFunc(e.usernamesFor(x), func(username string) bool {
		c.username = username
		return l.judge.Over(context.Background(), expression, c.inputs(nil)) != partial.Never
	})
	l.admissions[admission{e, expression}] = admitted
	return admitted
}

// usernamesFor returns a typical username of the entry, and those that it can make of the texts that x looks for.
func (e *entry) usernamesFor(x celscan.Expression) []string {
	typical := e.typical(e.username.Root, 0)
	usernames := []string{typical}
	for _, text := range x.Samples() {
		for _, username := range []string{text, text + nonsense, strings.Replace(typical, nonsense, text, 1), typical + text} {
			if e.hasUser(username) {
				usernames = append(usernames, username)
			}
		}
	}
	return usernames
}

// typical returns a value of node in which nonsense stands for all that is not fixed.
func (e *entry) typical(node ast.Expr, depth int) string {
	if node == nil || depth > maxInlining {
		return nonsense
	}
	if text, whole := e.prefix(node, depth); whole {
		return text
	}
	if variable, ok := celscan.Field(node, "vars"); ok {
		return e.typical(e.variables[variable], depth+1)
	}
	switch function, args := celscan.Operands(node); function {
	case operators.Add:
		return e.typical(args[0], depth) + e.typical(args[1], depth)
	case operators.Conditional:
		return e.typical(args[1], depth)
	case "format":
		return formatVerb.ReplaceAllString(e.typical(args[0], depth), nonsense)
	}
	return nonsense
}

func (e *entry) hasUser(username string) bool {
	return len(username) <= maxValueLength && e.yields(e.username.Root, username)
}

// admitsAll reports whether none of the conditions shuts out the entry.
func (l *linter) admitsAll(e *entry, conditions []ac.Condition) bool {
	return !slices.ContainsFunc(conditions, func(c ac.Condition) bool { return !l.admits(e, c.Expression) })
}

// names reports whether the rule lists a user or a group that a workload of the entry can have.
func (l *linter) names(rule ac.Rule, e *entry) bool {
	return slices.ContainsFunc(rule.Users, e.hasUser) || slices.ContainsFunc(rule.Groups, func(group string) bool {
		return len(group) <= maxValueLength && e.yields(e.groups.Root, group) || slices.ContainsFunc(l.staticMembers(group), e.hasUser)
	})
}

func (l *linter) staticMembers(group string) []string {
	if l.cfg.HTTP.AccessControl == nil {
		return nil
	}
	return l.cfg.HTTP.AccessControl.Groups[group].Users
}

// serves reports whether the rules can give anything to a workload of the entry.
func (l *linter) serves(rules ac.Repository, e *entry) bool {
	return len(rules.DefaultPolicy) > 0 || slices.ContainsFunc(rules.Policies, func(rule ac.Rule) bool {
		return l.names(rule, e) && l.admitsAll(e, rule.Conditions)
	})
}
