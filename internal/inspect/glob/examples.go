package glob

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
)

// Example is a repository name, and the placeholder values of a caller who asks for it.
type Example struct {
	Name   string
	Values Values
}

// String quotes the name, and adds the values if there are any.
func (e Example) String() string {
	if len(e.Values) == 0 {
		return fmt.Sprintf("%q", e.Name)
	}
	return fmt.Sprintf("%q (where %s)", e.Name, Describe(e.Values))
}

// Describe renders values, such as: vars.team is "red".
func Describe(values Values) string {
	var clauses []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		clauses = append(clauses, fmt.Sprintf("%s is %q", name, values[name]))
	}
	return strings.Join(clauses, " and ")
}

// Examples returns names that the form matches, as unremarkable as can be: a
// pattern that matches them all very likely matches all that the form does.
// The last of them is the shallowest. Placeholders have the given values, or else sample ones.
func (f Form) Examples(given Values) []Example {
	var examples []Example
	parts := f.parts()
	for _, filling := range [][2]string{{"example", "example/"}, {"0z", "0z/q/deep.er/"}, {"example", ""}} {
		e := fill(parts, filling[0], filling[1], given)
		if f.Matches(e.Name, e.Values) && !slices.ContainsFunc(examples, func(seen Example) bool { return seen.Name == e.Name }) {
			examples = append(examples, e)
		}
	}
	return examples
}

// Plainest returns the name that [Form.Examples] tries first. It may be invalid, or not match.
func (f Form) Plainest(given Values) Example { return fill(f.parts(), "example", "example/", given) }

// Dead reports whether no repository name can have the form.
func (f Form) Dead() bool {
	// Letters for the wildcards make a valid name, if anything does.
	return strings.HasSuffix(f.chosen, "/") || !accesscontrol.ValidRepository(fill(f.parts(), "x", "x/", nil).Name)
}

// MissedStems returns names that the pattern does not match, though they are
// what is left of the form when its last wildcards, or all, stand for nothing.
func (f Form) MissedStems(given Values) []Example {
	parts := f.parts()
	last := len(parts)
	for last > 0 && (parts[last-1].repeats || parts[last-1].set == slash) {
		last--
	}
	stems := []Example{fill(parts, "", "", given)}
	if slices.ContainsFunc(parts[:last], func(p part) bool { return p.repeats }) {
		start := slices.Concat(parts[:last], slices.DeleteFunc(slices.Clone(parts[last:]), func(p part) bool { return p.repeats }))
		stems = append(stems, fill(start, "example", "", given), fill(start, "example", "example/", given))
	}
	return f.missed(stems)
}

// MissedDepths returns names that the pattern would match, if a ** that shares its component with other text crossed slashes.
func (f Form) MissedDepths(given Values) []Example {
	var deeper []Example
	parts := f.parts()
	for i, p := range parts {
		if !p.doubled {
			continue
		}
		for _, text := range []string{"/example", "example/", "example/example"} {
			path := Form{chosen: text}.parts()[:len(text)]
			deeper = append(deeper, fill(slices.Concat(parts[:i], path, parts[i+1:]), "example", "", given))
		}
	}
	return f.missed(deeper)
}

func (f Form) missed(examples []Example) []Example {
	return slices.DeleteFunc(examples, func(e Example) bool { return !accesscontrol.ValidRepository(e.Name) || f.Matches(e.Name, e.Values) })
}

func fill(parts []part, star, tree string, given Values) Example {
	var e Example
	var name strings.Builder
	name.Grow(2 * len(parts))
	for _, p := range parts {
		switch {
		case p.placeholder != "":
			if e.Values == nil {
				e.Values = Values{}
			}
			e.Values[p.placeholder] = cmp.Or(given[p.placeholder], SampleValue(p.placeholder))
			name.WriteString(e.Values[p.placeholder])
		case p.set == 0:
			return Example{}
		case !p.repeats:
			name.WriteByte(p.set.first())
		case p.set == anything:
			name.WriteString(tree)
		default:
			name.WriteString(star)
		}
	}
	e.Name = strings.TrimSuffix(name.String(), "/")
	return e
}

// SampleValue is the value of a placeholder in examples.
func SampleValue(placeholder string) string {
	if value := "my-" + strings.ToLower(strings.TrimPrefix(placeholder, "vars.")); accesscontrol.ValidRepository(value) {
		return value
	}
	return "mine"
}

// maxBindingSteps bounds the work of [Pattern.Bindings], which several placeholders side by side can multiply.
const maxBindingSteps = 100_000

// Bindings returns each way to add to the given values so that the pattern
// matches name, and whether those are all. Only placeholders that the match needs are added.
func (p *Pattern) Bindings(name string, given Values) (found []Values, all bool) {
	if len(p.Placeholders) == 0 {
		if p.Matches(name, nil) {
			found = append(found, given)
		}
		return found, true
	}
	forms, all := p.Forms()
	b := binder{text: name + "/", steps: maxBindingSteps}
	for _, f := range forms {
		b.bind(f.parts(), []int{0}, given)
	}
	seen := map[string]bool{}
	for _, values := range b.found {
		if key := Describe(values); !seen[key] && p.Matches(name, values) {
			seen[key], found = true, append(found, values)
		}
	}
	return found, all && b.steps > 0
}

type binder struct {
	text  string
	steps int
	found []Values
}

// bind matches parts against the text from each of the places, which are in order.
func (b *binder) bind(parts []part, places []int, values Values) {
	for ; len(parts) > 0 && len(places) > 0; parts = parts[1:] {
		if parts[0].placeholder != "" {
			b.bindPlaceholder(parts, places, values)
			return
		}
		places = b.advance(parts[0], places)
	}
	if slices.Contains(places, len(b.text)) {
		b.found = append(b.found, values)
	}
}

func (b *binder) bindPlaceholder(parts []part, places []int, values Values) {
	name := parts[0].placeholder
	given, isGiven := values[name]
	for _, start := range places {
		for stop := start + 1; stop < len(b.text) && b.steps > 0; stop++ {
			value, next := b.text[start:stop], parts[1] // a slash or ** always follows
			if isGiven && value != given || !next.repeats && next.placeholder == "" && next.set&charsetOf(b.text[stop]) == 0 {
				continue
			}
			if b.steps--; accesscontrol.ValidRepository(value) {
				bound := Values{name: value}
				maps.Copy(bound, values)
				b.bind(parts[1:], []int{stop}, bound)
			}
		}
	}
}

// advance returns the places after p.
func (b *binder) advance(p part, places []int) []int {
	var next []int
	takes := func(i int) bool { return i < len(b.text) && p.set&charsetOf(b.text[i]) != 0 }
	for _, i := range places {
		switch {
		case !p.repeats:
			if takes(i) {
				next = append(next, i+1)
			}
		case len(next) == 0 || next[len(next)-1] < i:
			for next = append(next, i); takes(i); i++ {
				if p.set != anything || b.text[i] == '/' {
					next = append(next, i+1)
				}
			}
		}
	}
	return next
}
