package lint

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"

	"github.com/claimgate/claimgate/internal/config/celscan"
	"github.com/claimgate/claimgate/internal/inspect/glob"
)

const deadPlaceholder = "${%s} matches nothing, since %s%s%s"

// checkPlaceholders gives one warning for each placeholder that no token can fill. It notes in p who fills the others, so it comes before the checks that make examples.
func (l *linter) checkPlaceholders(p *policy) {
	patternsOf := map[string][]*glob.Pattern{}
	for _, pattern := range p.patterns {
		for _, name := range pattern.Placeholders {
			patternsOf[name] = append(patternsOf[name], pattern)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(patternsOf)) {
		switch sources := l.sources[name]; {
		case len(sources) == 0 && l.full(deadPlaceholder):
		case len(sources) == 0 && name != "username":
			l.reportDead(p, name, patternsOf[name], "no entry defines that variable"+nearest(name, l.sources))
		case len(sources) > 0 && !slices.ContainsFunc(sources, func(s source) bool { return !s.neverPath(s.node, 0) }):
			l.reportDead(p, name, patternsOf[name], "each entry's value has a character that no repository name has, such as a colon; use a variable without one")
		case len(sources) > 0:
			p.addFillers(name, sources)
			if name != "username" { // checkUsernames has seen to that
				l.checkSharedVariable(p, name, patternsOf[name], sources)
			}
		}
	}
}

func (p *policy) addFillers(name string, sources []source) {
	if p.fillers[name] = sources; anyYields(sources, glob.SampleValue(name)) {
		return
	}
	if samples := sources[0].samples(); len(samples) > 0 {
		p.samples[name] = samples[0]
	}
}

func nearest(name string, defined map[string][]source) string {
	for _, other := range slices.Sorted(maps.Keys(defined)) {
		if other != "groups" && levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(other)) <= 2 {
			return fmt.Sprintf(" (did you mean ${%s}?)", other)
		}
	}
	return ""
}

// reportDead names a lock among the patterns if there is one, since a lock fails open.
func (l *linter) reportDead(p *policy, name string, patterns []*glob.Pattern, cause string) {
	pattern, verb := patterns[0], "apply to"
	if i := slices.IndexFunc(patterns, p.isLock); i >= 0 {
		pattern, verb = patterns[i], "lock"
	}
	var effect, others string
	forms, _ := pattern.Forms()
	for _, form := range forms {
		if examples := form.Examples(nil); len(examples) > 0 && examples[0].Values[name] != "" {
			e := examples[0]
			delete(e.Values, name)
			effect = fmt.Sprintf("; so this does not %s %q, where %s", verb, e.Name, p.outcome(e))
			break
		}
	}
	if len(patterns) > 1 {
		others = fmt.Sprintf("; it stands in %d patterns", len(patterns))
	}
	l.warn(patternPath(pattern.Text), deadPlaceholder, name, cause, effect, others)
}

// neverPath reports whether every value of node has a character that no repository name has.
func (e *entry) neverPath(node ast.Expr, depth int) bool {
	if node == nil || depth > maxInlining {
		return false
	}
	if variable, ok := celscan.Field(node, "vars"); ok {
		return e.neverPath(e.variables[variable], depth+1)
	}
	if function, args := celscan.Operands(node); function == operators.Add {
		return e.neverPath(args[0], depth) || e.neverPath(args[1], depth)
	}
	text, _ := e.prefix(node, depth)
	return strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789._-/") != ""
}
