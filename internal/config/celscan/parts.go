package celscan

import (
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/parser"
)

// Part returns one of e's nodes as an expression.
func (e Expression) Part(node ast.Expr) Expression {
	e.Root = node
	return e
}

// Source returns e as text that can be compiled, or "".
func (e Expression) Source() string {
	if e.Root == nil {
		return ""
	}
	source, _ := parser.Unparse(e.Root, e.info) // "" with an error
	return source
}

// Conjuncts returns the operands of e's outermost &&, or e itself.
func (e Expression) Conjuncts() []Expression {
	if e.Root == nil {
		return nil
	}
	if function, args := Operands(e.Root); function == operators.LogicalAnd {
		return append(e.Part(args[0]).Conjuncts(), e.Part(args[1]).Conjuncts()...)
	}
	return []Expression{e}
}

// Tests visits the operands of e's outermost &&, ||, ! and ?:, each with the result that helps e to have the wanted one.
func (e Expression) Tests(want bool, visit func(test Expression, want bool)) {
	if e.Root == nil {
		return
	}
	switch function, args := Operands(e.Root); function {
	case operators.LogicalNot:
		e.Part(args[0]).Tests(!want, visit)
	case operators.Conditional:
		e.Part(args[0]).Tests(!want, visit)
		fallthrough
	case operators.LogicalAnd, operators.LogicalOr:
		for _, arg := range args {
			e.Part(arg).Tests(want, visit)
		}
	default:
		visit(e, want)
	}
}
