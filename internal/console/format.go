package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"html/template"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/claimgate/claimgate/internal/audit/logging"
)

var functions = template.FuncMap{
	"asset": asset,
	"at":    func(path string, pairs ...string) string { return Path + link(path, pairs...) },
	"stamp": func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04:05 UTC") },
	"iso":   iso,
	"clock": func(t time.Time) string { return clock(t, time.Now()) },
	"age":   func(t time.Time) string { return age(time.Since(t)) },
	"join":  strings.Join,
	// A browser would show these as a space.
	"oneLine": strings.NewReplacer("\n", `\n`, "\r", `\r`, "\t", `\t`).Replace,
	"pieces":  pieces,

	"number": humanize.Comma, "counted": counted, "sentence": sentence, "indent": indent, "caller": callerOf, "confirmation": newConfirmation,
}

// link adds to path the query of those names and values, given in turn, whose value is not empty.
func link(path string, pairs ...string) string {
	query := url.Values{}
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	if len(query) == 0 {
		return path
	}
	return path + "?" + query.Encode()
}

func iso(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// clock leaves out the date of a time that is today's.
func clock(t, now time.Time) string {
	if t, now = t.UTC(), now.UTC(); t.Year() == now.Year() && t.YearDay() == now.YearDay() {
		return t.Format(time.TimeOnly)
	}
	return t.Format("2 Jan 15:04")
}

// age rounds down to one unit. A negative age lies ahead.
func age(d time.Duration) string {
	var text string
	switch span := d.Abs(); {
	case span < time.Minute:
		text = fmt.Sprintf("%d s", span/time.Second)
	case span < 2*time.Hour:
		text = fmt.Sprintf("%d min", span/time.Minute)
	case span < 48*time.Hour:
		text = fmt.Sprintf("%d h", span/time.Hour)
	default:
		text = fmt.Sprintf("%d days", span/(24*time.Hour))
	}
	if d < 0 {
		return "in " + text
	}
	return text + " ago"
}

func counted(n int64, noun string) string { return english.Plural(int(n), noun, "") }

var plainWord = regexp.MustCompile(`^[a-z]+(?:'s)?(?:[ ,;]|$)`)

// sentence gives a message a capital, unless it starts with a name such as a key of the configuration.
func sentence(message any) string {
	text := fmt.Sprint(message)
	if plainWord.MatchString(text) {
		return strings.ToUpper(text[:1]) + text[1:]
	}
	return text
}

var piece = regexp.MustCompile(`[^/:]*[/:]*`)

// pieces cuts a URL or a subject where a line may break. A credential is redacted first, while it is whole.
func pieces(text string) []string {
	return piece.FindAllString(string(logging.Redact([]byte(text))), -1)
}

var capital = regexp.MustCompile(`[A-Z]`)

// words turns a key such as anonymousLogin into a label.
func words(key string) string { return sentence(strings.ToLower(capital.ReplaceAllString(key, " $0"))) }

func indent(data json.RawMessage) string {
	var out bytes.Buffer
	if json.Indent(&out, data, "", "  ") != nil {
		return string(data)
	}
	return out.String()
}

// reveal spells out the characters that would be invisible, or would reorder the text around them.
func reveal(page string) string {
	hidden := func(r rune) bool {
		return r != '\n' && r != '\t' && r != '\r' && (unicode.IsControl(r) || r > unicode.MaxASCII && unicode.Is(unicode.Cf, r))
	}
	if !strings.ContainsFunc(page, hidden) {
		return page
	}
	var out strings.Builder
	for _, r := range page {
		if hidden(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
