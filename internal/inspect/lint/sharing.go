package lint

import (
	"cmp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/internal/inspect/glob"
)

const (
	sharedVariable     = "its tokens can choose vars.%s, and so pass for those of %s: %q then gives both the same repositories, such as %s. Give each issuer its own variable and tree, or start the value with its own prefix"
	crossedPlaceholder = "its tokens can choose %s, and so reach the repositories of %s: %q gives them %s, which %q gives to those where %s. Start each issuer's patterns, or its values, with a prefix of its own"

	// maxPatternsTried keeps the checks linear, however many patterns have one placeholder.
	maxPatternsTried = 32
)

// checkSharedVariable finds a value of the placeholder that one issuer's workloads have, and that another's tokens can choose.
func (l *linter) checkSharedVariable(p *policy, name string, patterns []*glob.Pattern, sources []source) {
	if !severalSigners(sources) {
		return
	}
	patterns = slices.DeleteFunc(slices.Clone(patterns), p.isLock)
	patterns = patterns[:min(len(patterns), maxPatternsTried)]
	warned := map[*entry]bool{}
	for _, owner := range sources {
		for _, value := range owner.samples() {
			for _, s := range l.giving(name, value) {
				if warned[s.entry] || s.signer == owner.signer || l.full(sharedVariable) || !s.chooses(s.node, value) {
					continue
				}
				for _, pattern := range patterns {
					if rules := p.Repositories[pattern.Text]; !l.serves(rules, s.entry) || !l.serves(rules, owner.entry) {
						continue
					}
					if e, ok := p.example(pattern, glob.Values{name: value}); ok && e.Values[name] != "" {
						warned[s.entry] = true
						l.warn(s.path+".claimMapping.variables", sharedVariable, strings.TrimPrefix(name, "vars."), owner.path, pattern.Text, e)
						break
					}
				}
			}
		}
	}
}

// crossing finds repositories that two issuers' workloads reach through different placeholders.
type crossing struct {
	*linter
	*policy
	tries  map[[2]string]int // by the two placeholders
	warned map[*entry]bool
}

func (l *linter) checkCrossedPlaceholders(p *policy) {
	if len(p.fillers) < 2 || !l.severalSigners {
		return
	}
	patterns := slices.DeleteFunc(slices.Clone(p.patterns), func(pattern *glob.Pattern) bool { return len(pattern.Placeholders) == 0 || p.isLock(pattern) })
	var search glob.Search
	search.Overlaps(patterns, patterns, crossing{l, p, map[[2]string]int{}, map[*entry]bool{}}.judgePair)
	p.incomplete = p.incomplete || search.Incomplete
}

func (c crossing) judgePair(owned, taking glob.Form, _ string) bool {
	for _, own := range owned.Placeholders {
		for _, chosen := range taking.Placeholders {
			pair := [2]string{own, chosen}
			// A pattern that asks for the same placeholder too reaches no further than that allows.
			if slices.Contains(taking.Placeholders, own) || c.tries[pair] == maxPatternsTried {
				continue
			}
			c.tries[pair]++
			owners := c.fillers[own]
			for _, owner := range owners[:min(len(owners), maxSourcesPerText)] {
				if c.serves(c.Repositories[owned.Text], owner.entry) {
					for _, e := range c.reached(owned.Pattern, taking.Pattern, own, owner) {
						c.judgeName(owner, owned.Pattern, e, taking.Pattern, chosen)
					}
				}
			}
		}
	}
	return !c.full(crossedPlaceholder)
}

// reached returns a few names that owned decides for a workload of owner, and that taking may match.
func (c crossing) reached(owned, taking *glob.Pattern, placeholder string, owner source) []glob.Example {
	var examples []glob.Example
	for _, value := range owner.samples() {
		values, visits := glob.Values{}, 0
		for _, name := range owned.Placeholders {
			values[name] = cmp.Or(c.samples[name], glob.SampleValue(name))
		}
		values[placeholder] = value
		new(glob.Search).Overlaps([]*glob.Pattern{owned.For(values)}, []*glob.Pattern{taking}, func(_, _ glob.Form, name string) bool {
			for _, name := range []string{name, name + "/example"} {
				if e := (glob.Example{Name: name, Values: values}); c.decides(owned, e) {
					examples = append(examples, e)
				}
			}
			visits++
			return visits < 4
		})
	}
	return examples
}

// judgeName warns of another issuer's entry whose tokens can choose a value by which taking gives them the owner's repository.
func (c crossing) judgeName(owner source, owned *glob.Pattern, e glob.Example, taking *glob.Pattern, placeholder string) {
	bindings, _ := taking.Bindings(e.Name, nil)
	for _, values := range bindings {
		value, taken := values[placeholder], glob.Example{Name: e.Name, Values: values}
		if value == "" || !c.decides(taking, taken) {
			continue
		}
		for _, s := range c.giving(placeholder, value) {
			if !c.warned[s.entry] && s.signer != owner.signer && s.chooses(s.node, value) && s.definesAll(values) && c.serves(c.Repositories[taking.Text], s.entry) {
				c.warned[s.entry] = true
				c.warn(s.pathOf(placeholder), crossedPlaceholder, placeholder, owner.path, taking.Text, taken, owned.Text, glob.Describe(e.Values))
			}
		}
	}
}

func (e *entry) definesAll(values glob.Values) bool {
	for name := range values {
		if variable, ok := strings.CutPrefix(name, "vars."); ok && e.variables[variable] == nil {
			return false
		}
	}
	return true
}
