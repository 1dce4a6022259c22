package lint

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"

	"github.com/claimgate/claimgate/internal/config/celscan"
)

// reading follows a mapping backwards, from a text to the claims that could give it.
// What it does not understand, it takes to give anything.
type reading struct {
	*entry
	guards []guard
	// ranges maps a comprehension's variable to what it runs over, or to nil for its accumulator.
	ranges map[string]ast.Expr
	// inList is set where a claim is a list, of which the entry's claims patterns pin only one element.
	inList bool
	depth  int
}

// guard is an expression whose result is known at some point of a mapping.
type guard struct {
	test   ast.Expr
	result bool
}

func (r reading) given(test ast.Expr, result bool) reading {
	r.guards = append(slices.Clip(r.guards), guard{test, result})
	return r
}

// yields reports whether some token that the entry accepts can make node give value, alone or in a list.
func (e *entry) yields(node ast.Expr, value string) bool {
	r := reading{entry: e}
	for _, validation := range e.validations {
		r = r.given(validation.Root, true)
	}
	return r.yields(node, value)
}

// chooses reports whether value is among the countless that tokens can make node give, rather than one that the entry names.
func (e *entry) chooses(node ast.Expr, value string) bool {
	if !e.yields(node, value) {
		return false
	}
	for i := len(value); i >= 0; i-- {
		if e.yields(node, value[:i]+nonsense+value[i:]) {
			return true
		}
	}
	return false
}

// nonsense is text that no configuration names.
const nonsense = "zq0x"

func (r reading) yields(node ast.Expr, value string) bool {
	if node == nil {
		return false
	}
	if key := r.key(node); key != "" && slices.ContainsFunc(r.guards, func(g guard) bool { return r.refutes(g.test, g.result, key, value) }) {
		return false
	}
	if name, ok := celscan.Field(node, "vars"); ok {
		r.depth++
		return r.depth <= maxInlining && r.yields(r.variables[name], value)
	}
	if claim, ok := celscan.Field(node, "claims"); ok {
		return r.claimYields(claim, value)
	}
	switch node.Kind() {
	case ast.LiteralKind:
		text, ok := celscan.Literal(node)
		return ok && text == value
	case ast.ListKind:
		return r.anyYields(node.AsList().Elements(), value)
	case ast.MapKind:
		return slices.ContainsFunc(node.AsMap().Entries(), func(e ast.EntryExpr) bool { return r.yields(e.AsMapEntry().Value(), value) })
	case ast.IdentKind:
		over, bound := r.ranges[node.AsIdent()]
		r.inList, r.ranges = true, maps.Clone(r.ranges)
		delete(r.ranges, node.AsIdent())
		return !bound || r.yields(over, value)
	case ast.ComprehensionKind:
		loop, ranges := node.AsComprehension(), map[string]ast.Expr{}
		maps.Copy(ranges, r.ranges)
		ranges[loop.IterVar()], ranges[loop.AccuVar()] = loop.IterRange(), nil
		r.ranges = ranges
		return r.yields(loop.LoopStep(), value)
	case ast.CallKind:
		return r.callYields(node, value)
	}
	return true
}

func (r reading) anyYields(nodes []ast.Expr, value string) bool {
	return slices.ContainsFunc(nodes, func(node ast.Expr) bool { return r.yields(node, value) })
}

func (r reading) claimYields(claim, value string) bool {
	if claim == "iss" && !r.SkipIssuerVerification {
		return value == r.Issuer.Issuer
	}
	patterns := r.Claims[claim]
	if len(patterns) == 0 || r.inList || claim == "groups" || claim == "roles" {
		return true
	}
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		return r.matches("(?i)^"+strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")+"$", value)
	})
}

func (r reading) callYields(node ast.Expr, value string) bool {
	switch function, args := celscan.Operands(node); function {
	case operators.Conditional:
		return r.given(args[0], true).yields(args[1], value) || r.given(args[0], false).yields(args[2], value)
	case operators.Add:
		if r.isList(node) {
			return r.anyYields(args, value)
		}
		for i := range len(value) + 1 {
			if r.yields(args[1], value[i:]) && r.yields(args[0], value[:i]) {
				return true
			}
		}
		return false
	case "orValue", "or":
		return r.anyYields(args, value)
	case operators.Index, operators.OptIndex:
		if name, ok := celscan.Field(args[0], "vars"); ok {
			args = []ast.Expr{r.variables[name]}
		}
		isTable := args[0] != nil && (args[0].Kind() == ast.MapKind || args[0].Kind() == ast.ListKind)
		return !isTable || r.yields(args[0], value)
	case "string", "dyn", "trim", "lowerAscii", "distinct", "sort", "flatten":
		return len(args) == 0 || r.yields(args[0], value)
	case "format":
		if format, ok := celscan.Literal(args[0]); ok {
			return r.matches("^"+formatVerb.ReplaceAllString(regexp.QuoteMeta(format), ".*")+"$", value)
		}
	}
	return true
}

var formatVerb = regexp.MustCompile(`%[^a-zA-Z]*[a-zA-Z]`)

func (r reading) isList(node ast.Expr) bool {
	if node == nil {
		return false
	}
	if name, ok := celscan.Field(node, "vars"); ok {
		r.depth++
		return r.depth <= maxInlining && r.isList(r.variables[name])
	}
	switch function, args := celscan.Operands(node); function {
	case operators.Add, operators.Conditional, "orValue":
		return slices.ContainsFunc(args[len(args)-2:], r.isList)
	case "split":
		return true
	}
	return node.Kind() == ast.ListKind || node.Kind() == ast.ComprehensionKind
}

// key names the claim, variable or loop variable that node is, so that two spellings of it compare equal. Otherwise it is "".
func (r reading) key(node ast.Expr) string {
	if name, ok := celscan.Field(node, "vars"); ok {
		if r.depth++; r.depth <= maxInlining && r.variables[name] != nil {
			if key := r.key(r.variables[name]); key != "" {
				return key
			}
		}
		return "vars." + name
	}
	var parent, name string
	switch function, args := celscan.Operands(node); {
	case node.Kind() == ast.IdentKind:
		return node.AsIdent()
	case node.Kind() == ast.SelectKind && !node.AsSelect().IsTestOnly():
		parent, name = r.key(node.AsSelect().Operand()), node.AsSelect().FieldName()
	case function == operators.Index || function == operators.OptIndex || function == operators.OptSelect:
		parent = r.key(args[0])
		name, _ = celscan.Literal(args[1])
	case function == "orValue":
		return r.key(args[0])
	}
	if parent == "" || name == "" {
		return ""
	}
	return parent + "." + name
}

// refutes reports whether test cannot give want once key, or an element of it, is value.
func (r reading) refutes(test ast.Expr, want bool, key, value string) bool {
	if test == nil {
		return false
	}
	if test.Kind() == ast.ComprehensionKind && r.key(test.AsComprehension().IterRange()) == key {
		// One element can make all() false, and exists() true.
		loop := test.AsComprehension()
		function, _ := celscan.Operands(loop.LoopStep())
		return (function == operators.LogicalAnd) == want && r.refutes(loop.LoopStep(), want, loop.IterVar(), value)
	}
	function, args := celscan.Operands(test)
	refuted := func(arg ast.Expr) bool { return r.refutes(arg, want, key, value) }
	switch {
	case function == operators.LogicalNot:
		return r.refutes(args[0], !want, key, value)
	case function == operators.LogicalAnd || function == operators.LogicalOr:
		if (function == operators.LogicalAnd) == want {
			return refuted(args[0]) || refuted(args[1])
		}
		return refuted(args[0]) && refuted(args[1])
	case len(args) != 2:
		return false
	case r.key(args[0]) == key:
		result, known := r.compare(function, value, args[1])
		return known && result != want
	case r.key(args[1]) != key:
		return false
	case function == operators.In:
		text, ok := celscan.Literal(args[0])
		return ok && text == value && !want
	case function == operators.Equals || function == operators.NotEquals:
		result, known := r.compare(function, value, args[0])
		return known && result != want
	}
	return false
}

// compare applies function to value and a literal.
func (r reading) compare(function, value string, operand ast.Expr) (result, known bool) {
	if function == operators.In {
		r.guards = nil
		return r.yields(operand, value), r.isList(operand)
	}
	text, known := celscan.Literal(operand)
	switch function {
	case operators.Equals:
		return value == text, known
	case operators.NotEquals:
		return value != text, known
	case "startsWith":
		return strings.HasPrefix(value, text), known
	case "endsWith":
		return strings.HasSuffix(value, text), known
	case "contains":
		return strings.Contains(value, text), known
	case "matches":
		return r.matches(text, value), known
	}
	return false, false
}

func (e *entry) matches(pattern, value string) bool {
	re, seen := e.regexps[pattern]
	if !seen {
		re, _ = regexp.Compile(pattern) // loading reports one that is not valid
		e.regexps[pattern] = re
	}
	return re != nil && re.MatchString(value)
}
