package lint

import (
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"

	ac "github.com/claimgate/claimgate/accesscontrol"
)

// These keep the checks linear, whatever the entries have in common.
const (
	maxSourcesPerText = 32
	maxLiterals       = 16
	maxValueLength    = 255
)

// source is an expression of an entry's mapping.
type source struct {
	*entry
	node ast.Expr
}

// sourceIndex finds the sources that may give a value, by the literal text of their entries. Those under "" fix neither end of it.
type sourceIndex map[string][]source

func indexSources(sources []source) sourceIndex {
	index := sourceIndex{}
	for _, s := range sources {
		texts := s.literals
		if s.yields(s.node, nonsense) || slices.ContainsFunc(texts, func(text string) bool { return s.yields(s.node, nonsense+text+nonsense) }) {
			texts = []string{""}
		}
		for _, text := range texts {
			if len(index[text]) < maxSourcesPerText {
				index[text] = append(index[text], s)
			}
		}
	}
	return index
}

// yielding returns sources that can give value.
func (index sourceIndex) yielding(value string) []source {
	if len(value) > maxValueLength {
		return nil
	}
	var found []source
	for i := range len(value) + 1 {
		for _, s := range slices.Concat(index[value[:i]], index[value[i:]]) {
			if !slices.Contains(found, s) && s.yields(s.node, value) {
				found = append(found, s)
			}
		}
	}
	return found
}

func anyYields(sources []source, value string) bool {
	return slices.ContainsFunc(sources, func(s source) bool { return s.yields(s.node, value) })
}

func severalSigners(sources []source) bool {
	return slices.ContainsFunc(sources, func(s source) bool { return s.signer != sources[0].signer })
}

// samples returns a few repository paths that s can give.
func (s source) samples() []string {
	var found []string
	affixes := append([]string{""}, s.literals[:min(len(s.literals), maxLiterals)]...)
	try := func(value string) {
		if len(found) < maxLiterals && ac.ValidRepository(value) && s.yields(s.node, value) {
			found = append(found, value)
		}
	}
	for _, prefix := range affixes {
		for _, suffix := range affixes {
			if try(prefix + "example" + suffix); len(found) > 0 {
				return found
			}
		}
	}
	for _, text := range affixes {
		try(text)
	}
	return found
}

// addSources notes what the entry gives an identity, by attribute: "username", "groups" and "vars.NAME".
func (l *linter) addSources(e *entry) {
	l.sources["username"] = append(l.sources["username"], source{e, e.username.Root})
	l.sources["groups"] = append(l.sources["groups"], source{e, e.groups.Root})
	for name, node := range e.variables {
		l.sources["vars."+name] = append(l.sources["vars."+name], source{e, node})
	}
}

// pathOf returns where the entry maps the attribute.
func (e *entry) pathOf(attribute string) string {
	if strings.HasPrefix(attribute, "vars.") {
		attribute = "variables"
	}
	return e.path + ".claimMapping." + attribute
}

// trait is a value of an attribute, such as one group.
type trait struct{ attribute, value string }

// giving returns sources that can give the attribute the value.
func (l *linter) giving(attribute, value string) []source {
	givers, known := l.givers[trait{attribute, value}]
	if !known {
		if l.indexes[attribute] == nil {
			l.indexes[attribute] = indexSources(l.sources[attribute])
		}
		givers = l.indexes[attribute].yielding(value)
		l.givers[trait{attribute, value}] = givers
	}
	return givers
}
