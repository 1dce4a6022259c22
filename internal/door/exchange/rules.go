package exchange

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
)

// rules is the compiled exchange.rules. The zero value allows nothing.
type rules []rule

type rule struct {
	name string
	*celmap.Condition
}

// compileRules checks every rule. The error joins all problems.
func compileRules(list []Rule) (rules, error) {
	var compiled rules
	var errs []error
	for i, r := range list {
		condition, err := celmap.CompileCondition(r.Expression, "claims", "vars", "user", "request")
		if err != nil {
			errs = append(errs, fmt.Errorf("exchange.rules[%d].expression: %w", i, err))
		}
		compiled = append(compiled, rule{r.label(i), condition})
	}
	return compiled, errors.Join(errs...)
}

// decide allows req if a rule is true for each of its parts: for GitHub, every
// pair of a repository and a permission. req must be valid. trace may be nil.
func (r rules) decide(ctx context.Context, id authn.Identity, groups []string, req Request, trace *celmap.Trace) accesscontrol.Decision {
	inputs := map[string]any{"claims": id.Claims(), "vars": id.Vars(), "user": map[string]any{"username": id.Username(), "groups": groups}}
	var used []string
	for part, fields := range req.parts() {
		inputs["request"] = fields
		name, failures := r.first(ctx, inputs, part, trace)
		if name == "" {
			trace.Fail("rule", "none of the %d rules allows %s", len(r), part)
			trace.Suggest("add a rule under exchange.rules that is true for it; each repository and permission is judged alone")
			message := "no rule allows " + part
			return accesscontrol.Decision{Rule: "exchange.rules", Reason: strings.Join(append([]string{message}, failures...), "; "), Message: message}
		}
		if !slices.Contains(used, name) {
			used = append(used, name)
		}
	}
	return accesscontrol.Decision{Allowed: len(used) > 0, Rule: strings.Join(used, ", ")}
}

// first returns the name of the first true rule, or "" and the errors of the rules that had one.
func (r rules) first(ctx context.Context, inputs map[string]any, part string, trace *celmap.Trace) (string, []string) {
	var failures []string
	for _, rule := range r {
		switch holds, err := rule.Holds(ctx, inputs); {
		case holds:
			trace.Pass("rule", "%q allows %s", rule.name, part)
			return rule.name, nil
		case err != nil:
			trace.Note("rule", "%q counts as false for %s: %v", rule.name, part, err)
			failures = append(failures, fmt.Sprintf("%s: %v", rule.name, err))
		default:
			trace.Note("rule", "%q is false for %s", rule.name, part)
		}
	}
	return "", failures
}
