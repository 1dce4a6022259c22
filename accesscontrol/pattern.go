package accesscontrol

import (
	"cmp"
	"errors"
	"regexp"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/claimgate/claimgate/authn"
)

const maxRepositoryLength = 255

// ValidRepository reports whether name is a repository name of the OCI
// distribution specification, of at most 255 characters.
func ValidRepository(name string) bool {
	if len(name) > maxRepositoryLength {
		return false
	}
	// Runs of letters and digits, joined by one of / . _ __ or by hyphens.
	// This is on the path of every request, where a regexp would cost more than the decision.
	run := 0 // where the current run of separators began
	for i := range len(name) {
		if c := name[i]; (c < 'a' || c > 'z') && (c < '0' || c > '9') {
			continue
		}
		switch separator := name[run:i]; {
		case separator == "":
		case run == 0:
			return false
		case separator != "/" && separator != "." && separator != "_" && separator != "__" && strings.Trim(separator, "-") != "":
			return false
		}
		run = i + 1
	}
	return name != "" && run == len(name)
}

// pattern is a compiled repository glob.
type pattern struct {
	glob string
	// prefix is what every matching name starts with.
	prefix string
	// subtree marks the commonest form, prefix/**, which needs no glob matcher.
	subtree bool
	// texts holds the glob around its placeholders, and variables their names; "" is the username.
	texts, variables  []string
	length, wildcards int
}

var (
	placeholder = regexp.MustCompile(`\$\{(?:username|vars\.([A-Za-z_][A-Za-z0-9_-]*))\}`)
	// globToken finds escapes and wildcards; a set of alternatives counts by its opening brace.
	globToken = regexp.MustCompile(`\\.|\*+|\?|\[(?:\\.|[^\]])*\]|\{`)
)

func compilePattern(glob string) (pattern, error) {
	p := pattern{glob: glob, texts: placeholder.Split(glob, -1)}
	for _, match := range placeholder.FindAllStringSubmatch(glob, -1) {
		p.variables = append(p.variables, match[1])
	}
	// A placeholder ranks as one literal character, whatever its value, so that a token cannot change which rule wins.
	shape := strings.Join(p.texts, "\x00")
	switch {
	case glob == "":
		return p, errors.New("the pattern is empty")
	case strings.Contains(shape, "${"):
		return p, errors.New("unknown placeholder: write ${username} or ${vars.NAME}")
	case !doublestar.ValidatePattern(shape):
		return p, errors.New("not a valid glob: a [, { or \\ is unfinished")
	}
	p.length = len(shape)
	for _, token := range globToken.FindAllString(shape, -1) {
		if strings.Contains(token, "\x00") {
			return p, errors.New("a placeholder may not stand in [...] or after a backslash")
		}
		if token[0] != '\\' {
			p.wildcards++
		}
	}
	p.prefix = shape
	if i := strings.IndexAny(shape, "*?[{\\\x00"); i >= 0 {
		p.prefix = strings.TrimSuffix(shape[:i], "/") // a/** also matches a
		p.subtree = shape == p.prefix+"/**" && ValidRepository(p.prefix)
	}
	return p, nil
}

// compare is positive if p takes precedence over other, and zero for a tie.
func (p *pattern) compare(other *pattern) int {
	return cmp.Or(cmp.Compare(p.length, other.length), cmp.Compare(other.wildcards, p.wildcards))
}

func (p *pattern) matches(id authn.Identity, repository string) bool {
	if p.subtree {
		rest, ok := strings.CutPrefix(repository, p.prefix)
		return ok && (rest == "" || rest[0] == '/')
	}
	glob, ok := p.expand(id)
	return ok && doublestar.MatchUnvalidated(glob, repository)
}

// expand fills in the placeholders. A repository name has no glob syntax in it, so it needs no escaping.
func (p *pattern) expand(id authn.Identity) (string, bool) {
	if len(p.variables) == 0 {
		return p.glob, true
	}
	var glob strings.Builder
	glob.WriteString(p.texts[0])
	for i, variable := range p.variables {
		value := id.Username()
		if variable != "" {
			value = id.Var(variable)
		}
		if !ValidRepository(value) {
			return "", false
		}
		glob.WriteString(value)
		glob.WriteString(p.texts[i+1])
	}
	return glob.String(), true
}
