package exchange

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/parser"

	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/config/celscan"
	"github.com/claimgate/claimgate/internal/door"
)

func (d *Door) lint(l door.Linter) {
	for i, rule := range d.Exchange.Rules {
		path := fmt.Sprintf("exchange.rules[%d].expression", i)
		x := l.Expression(path, rule.Expression)
		forGitHub := d.Exchange.GitHub != nil || slices.Contains(x.Fields("request"), "repository") || slices.Contains(x.Literals(), "github")
		if permission := openPermission(x); forGitHub && permission != "" {
			l.Warn(path, "it leaves request.permission open, so it can mint %s if the App has that, and repositories do not narrow "+
				"an organization permission; list what is allowed, as in request.permission in ['contents:read']", permission)
		}
	}
	if d.Exchange.Oxide != nil {
		for i, silo := range d.Exchange.Oxide.Silos {
			if silo.Token != "" {
				l.Warn(fmt.Sprintf("exchange.oxide.silos[%d].token", i), "a secret stands in the configuration; use tokenFile")
			}
		}
	}
}

// organizationScopes reach beyond the repositories of a token.
var organizationScopes = []string{"organization_administration", "members", "organization_secrets", "organization_hooks", "organization_projects"}

// openPermission returns an organization permission that rule can allow without naming it, or "".
func openPermission(rule celscan.Expression) string {
	if rule.Root == nil {
		return ""
	}
	named := strings.Join(rule.Literals(), " ")
	for _, scope := range organizationScopes {
		for _, level := range []string{"write", "read", "admin"} {
			if permission := scope + ":" + level; !strings.Contains(named, scope) && canBe(true, rule.Root, permission) {
				return permission
			}
		}
	}
	return ""
}

// canBe reports whether node can have the result, for some caller who asks GitHub for the permission.
func canBe(result bool, node ast.Expr, permission string) bool {
	can := func(result bool, node ast.Expr) bool { return canBe(result, node, permission) }
	function, args := celscan.Operands(node)
	switch function {
	case operators.LogicalNot:
		return can(!result, args[0])
	case operators.LogicalAnd, operators.LogicalOr:
		if needsBoth := result == (function == operators.LogicalAnd); needsBoth {
			return can(result, args[0]) && can(result, args[1])
		}
		return can(result, args[0]) || can(result, args[1])
	case operators.Conditional:
		return can(true, args[0]) && can(result, args[1]) || can(false, args[0]) && can(result, args[2])
	}
	fields := celscan.Expression{Root: node}.Fields("request")
	if condition := overRequest(node); condition != nil && !slices.Contains(fields, "repository") {
		holds, err := condition.Holds(context.Background(), map[string]any{"request": map[string]any{"service": "github", "permission": permission}})
		return err == nil && holds == result
	}
	// What is left depends on the caller. A comparison with the permission is taken to be with a closed list.
	switch {
	case slices.Contains(fields, "silo"), slices.Contains(fields, "duration"):
		return false
	case slices.Contains(fields, "permission"):
		return result == (function == operators.NotEquals)
	}
	return true
}

// overRequest compiles node, unless it needs more than the request.
func overRequest(node ast.Expr) *celmap.Condition {
	source, err := parser.Unparse(node, ast.NewSourceInfo(nil))
	if err != nil {
		return nil
	}
	condition, _ := celmap.CompileCondition(source, "request") // nil with an error
	return condition
}
