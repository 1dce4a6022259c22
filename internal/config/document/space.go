package document

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/runenames"
)

// odd reports whether r looks like a space, or like nothing, but is text to every format here. Web pages and word processors bring such.
func odd(r rune) bool {
	return r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r))
}

func errOdd(line int, r rune) error {
	return fmt.Errorf("line %d has a %s (%U) where an ordinary space or nothing belongs; replace it, or put the value in quotes if it is meant",
		line, strings.ToLower(runenames.Name(r)), r)
}

// oddInPlain finds an odd character that stands where YAML wants a space, and so has become part of an unquoted key or value.
func oddInPlain(text string) (rune, bool) {
	runes := []rune(text)
	for i, r := range runes {
		if odd(r) && (i == 0 || i == len(runes)-1 || strings.ContainsRune(": ", runes[i-1]) || i == 1 && runes[0] == '-' || runes[i+1] == '#') {
			return r, true
		}
	}
	return 0, false
}

var lineOfError = regexp.MustCompile(`line (\d+)`)

// blameSpace looks for white space that explains a syntax error, and returns nil if there is none.
// Parsers notice such a fault some lines late, and YAML's also names the start of the block that holds it.
func blameSpace(data []byte, syntax error, tabsMatter bool) error {
	at := 1
	if match := lineOfError.FindStringSubmatch(syntax.Error()); match != nil {
		at, _ = strconv.Atoi(match[1]) // only digits matched
	}
	number := 0
	for line := range bytes.Lines(data) {
		number++
		text := string(line)
		content := strings.TrimLeftFunc(text, func(r rune) bool { return r == ' ' || r == '\t' || odd(r) })
		indent := text[:len(text)-len(content)]
		near := number >= at-1 && number <= at+1
		if near && !strings.HasPrefix(content, "#") {
			indent += quoted.ReplaceAllString(content, "")
		}
		if i := strings.IndexFunc(indent, odd); i >= 0 {
			return errOdd(number, []rune(indent[i:])[0])
		}
		if tabsMatter && number >= at-1 && tabbed.MatchString(text) && (near || strings.Contains(syntax.Error(), "tab")) {
			return fmt.Errorf("line %d is indented with a tab; YAML takes only spaces there", number)
		}
	}
	return nil
}

var (
	quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'[^']*'|\s#.*`)
	tabbed = regexp.MustCompile(`^[ -]*\t`)
)
