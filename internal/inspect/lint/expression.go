package lint

import (
	"regexp/syntax"
	"slices"

	"github.com/google/cel-go/common"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/parser"
)

// expression is a parsed CEL expression and where it stands.
type expression struct {
	path string
	root ast.Expr // nil if it is empty or does not parse, which loading reports
}

func parse(path, source string) expression {
	p, err := parser.NewParser(parser.Macros(parser.AllMacros...), parser.EnableOptionalSyntax(true), parser.EnableIdentEscapeSyntax(true))
	if err != nil || source == "" {
		return expression{path: path}
	}
	tree, problems := p.Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return expression{path: path}
	}
	return expression{path, tree.Expr()}
}

func (e expression) walk(visit func(ast.Expr)) {
	if e.root != nil {
		ast.PostOrderVisit(e.root, ast.NewExprVisitor(visit))
	}
}

func literal(e ast.Expr) (string, bool) {
	if e.Kind() != ast.LiteralKind {
		return "", false
	}
	text, ok := e.AsLiteral().Value().(string)
	return text, ok
}

// operands returns the function that e calls, and its target and arguments.
func operands(e ast.Expr) (string, []ast.Expr) {
	if e.Kind() != ast.CallKind {
		return "", nil
	}
	call := e.AsCall()
	if call.IsMemberFunction() {
		return call.FunctionName(), append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return call.FunctionName(), call.Args()
}

// field returns the name in owner.name, owner.?name or owner['name']. req.claims counts as claims.
func field(e ast.Expr, owner string) (string, bool) {
	var parent ast.Expr
	var name string
	switch function, args := operands(e); {
	case e.Kind() == ast.SelectKind:
		parent, name = e.AsSelect().Operand(), e.AsSelect().FieldName()
	case function == operators.Index || function == operators.OptIndex || function == operators.OptSelect:
		parent = args[0]
		name, _ = literal(args[1])
	}
	if name == "" {
		return "", false
	}
	viaRequest, _ := field(parent, "req")
	return name, parent.Kind() == ast.IdentKind && parent.AsIdent() == owner || owner == "claims" && viaRequest == "claims"
}

// fields returns the names that e reads from owner.
func (e expression) fields(owner string) []string {
	var names []string
	e.walk(func(node ast.Expr) {
		if name, ok := field(node, owner); ok && !slices.Contains(names, name) {
			names = append(names, name)
		}
	})
	return names
}

func (e expression) literals() []string {
	var texts []string
	e.walk(func(node ast.Expr) {
		if text, ok := literal(node); ok {
			texts = append(texts, text)
		}
	})
	return texts
}

// unanchored returns the patterns of matches() that could match a part of a value.
func (e expression) unanchored() []string {
	var patterns []string
	e.walk(func(node ast.Expr) {
		if function, args := operands(node); function == "matches" && len(args) == 2 {
			pattern, isLiteral := literal(args[1])
			re, err := syntax.Parse(pattern, syntax.Perl)
			if isLiteral && err == nil && (!anchored(re, syntax.OpBeginText) || !anchored(re, syntax.OpEndText)) {
				patterns = append(patterns, pattern)
			}
		}
	})
	return patterns
}

// anchored reports whether every alternative of re has the anchor at that end.
func anchored(re *syntax.Regexp, anchor syntax.Op) bool {
	switch {
	case re.Op == syntax.OpAlternate:
		return !slices.ContainsFunc(re.Sub, func(sub *syntax.Regexp) bool { return !anchored(sub, anchor) })
	case re.Op == syntax.OpConcat && anchor == syntax.OpEndText:
		return anchored(re.Sub[len(re.Sub)-1], anchor)
	case re.Op == syntax.OpConcat || re.Op == syntax.OpCapture:
		return anchored(re.Sub[0], anchor)
	}
	return re.Op == anchor
}
