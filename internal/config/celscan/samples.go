package celscan

import (
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
)

// maxSamples bounds the texts that are made for one regular expression.
const maxSamples = 8

// Samples returns texts that e looks for: its string literals, and for a pattern of matches() some that it matches.
func (e Expression) Samples() []string {
	var texts []string
	e.Walk(func(node ast.Expr) {
		if text, ok := Literal(node); ok {
			texts = append(texts, text)
		}
		if function, args := Operands(node); function == "matches" && len(args) == 2 {
			pattern, isLiteral := Literal(args[1])
			if re, err := syntax.Parse(pattern, syntax.Perl); isLiteral && err == nil {
				texts = append(texts, samples(re)...)
			}
		}
	})
	return texts
}

func samples(re *syntax.Regexp) []string {
	var texts []string
	switch re.Op {
	case syntax.OpLiteral:
		texts = []string{string(re.Rune)}
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		texts = []string{"x"}
	case syntax.OpCharClass:
		texts = members(re.Rune)
	case syntax.OpCapture, syntax.OpPlus:
		texts = samples(re.Sub[0])
	case syntax.OpRepeat:
		for _, text := range samples(re.Sub[0]) {
			texts = append(texts, strings.Repeat(text, re.Min))
		}
	case syntax.OpAlternate:
		for _, sub := range re.Sub {
			texts = append(texts, samples(sub)...)
		}
	case syntax.OpConcat:
		texts = []string{""}
		for _, sub := range re.Sub {
			texts = joined(texts, samples(sub))
		}
	default:
		texts = []string{""}
	}
	return texts[:min(len(texts), maxSamples)]
}

func joined(starts, ends []string) []string {
	var texts []string
	for _, start := range starts {
		for _, end := range ends {
			texts = append(texts, start+end)
		}
	}
	return texts[:min(len(texts), maxSamples)]
}

// members returns characters of a class, which is given as pairs of bounds: a plain one if it is wide, and else the first few.
func members(class []rune) []string {
	var texts []string
	for bounds := range slices.Chunk(class, 2) {
		for c := bounds[0]; c <= bounds[1] && len(texts) <= maxSamples; c++ {
			texts = append(texts, string(c))
		}
	}
	if len(texts) <= maxSamples {
		return texts
	}
	for _, c := range "xa1X" {
		for bounds := range slices.Chunk(class, 2) {
			if bounds[0] <= c && c <= bounds[1] {
				return []string{string(c)}
			}
		}
	}
	return texts
}
