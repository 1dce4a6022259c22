// Package celscan reads CEL expressions without running them, for warnings.
package celscan

import (
	"regexp/syntax"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/cel-go/common"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/parser"
)

// Expression is a parsed CEL expression and where it stands.
type Expression struct {
	Path string
	Root ast.Expr // nil if it is empty or does not parse, which loading reports
	info *ast.SourceInfo
}

var sharedParser = sync.OnceValues(func() (*parser.Parser, error) {
	return parser.NewParser(parser.Macros(parser.AllMacros...), parser.EnableOptionalSyntax(true), parser.EnableIdentEscapeSyntax(true), parser.PopulateMacroCalls(true))
})

// Parse reads the expression that stands at path.
func Parse(path, source string) Expression {
	p, err := sharedParser()
	if err != nil || source == "" {
		return Expression{Path: path}
	}
	tree, problems := p.Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return Expression{Path: path}
	}
	return Expression{path, tree.Expr(), tree.SourceInfo()}
}

// Walk visits every node, children first.
func (e Expression) Walk(visit func(ast.Expr)) {
	if e.Root != nil {
		ast.PostOrderVisit(e.Root, ast.NewExprVisitor(visit))
	}
}

// Literal returns the text of a string literal.
func Literal(e ast.Expr) (string, bool) {
	if e.Kind() != ast.LiteralKind {
		return "", false
	}
	text, ok := e.AsLiteral().Value().(string)
	return text, ok
}

// Operands returns the function that e calls, and its target and arguments.
func Operands(e ast.Expr) (string, []ast.Expr) {
	if e.Kind() != ast.CallKind {
		return "", nil
	}
	call := e.AsCall()
	if call.IsMemberFunction() {
		return call.FunctionName(), append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return call.FunctionName(), call.Args()
}

// Field returns the name in owner.name, owner.?name or owner['name']. req.claims counts as claims.
func Field(e ast.Expr, owner string) (string, bool) {
	var parent ast.Expr
	var name string
	switch function, args := Operands(e); {
	case e.Kind() == ast.SelectKind:
		parent, name = e.AsSelect().Operand(), e.AsSelect().FieldName()
	case function == operators.Index || function == operators.OptIndex || function == operators.OptSelect:
		parent = args[0]
		name, _ = Literal(args[1])
	}
	if name == "" {
		return "", false
	}
	viaRequest, _ := Field(parent, "req")
	return name, parent.Kind() == ast.IdentKind && parent.AsIdent() == owner || owner == "claims" && viaRequest == "claims"
}

// Fields returns the names that e reads from owner.
func (e Expression) Fields(owner string) []string {
	var names []string
	e.Walk(func(node ast.Expr) {
		if name, ok := Field(node, owner); ok && !slices.Contains(names, name) {
			names = append(names, name)
		}
	})
	return names
}

// Literals returns the texts of all string literals in e.
func (e Expression) Literals() []string {
	var texts []string
	e.Walk(func(node ast.Expr) {
		if text, ok := Literal(node); ok {
			texts = append(texts, text)
		}
	})
	return texts
}

// Unanchored returns the patterns of matches() that could match a part of a value.
func (e Expression) Unanchored() []string {
	var patterns []string
	e.Walk(func(node ast.Expr) {
		if function, args := Operands(node); function == "matches" && len(args) == 2 {
			pattern, isLiteral := Literal(args[1])
			re, err := syntax.Parse(pattern, syntax.Perl)
			if isLiteral && err == nil && (!anchored(re, syntax.OpBeginText) || !anchored(re, syntax.OpEndText)) {
				patterns = append(patterns, pattern)
			}
		}
	})
	return patterns
}

// UnknownZones returns the time zones, as in getHours('Europe/Lisbon'), that do not exist.
func (e Expression) UnknownZones() []string {
	var zones []string
	e.Walk(func(node ast.Expr) {
		if function, args := Operands(node); strings.HasPrefix(function, "get") && len(args) == 2 {
			zone, isLiteral := Literal(args[1])
			if !isLiteral || strings.Contains(zone, ":") { // an offset
				return
			}
			if _, err := time.LoadLocation(zone); err != nil {
				zones = append(zones, zone)
			}
		}
	})
	return zones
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
