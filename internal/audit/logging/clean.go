package logging

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"
)

const redacted = "[redacted]"

// Clean returns a line of JSON without credentials, and with its invisible
// characters escaped. It is still valid JSON. Most lines come back as they are.
func Clean(line []byte) []byte {
	secret, unusual := survey(line)
	if secret {
		line = redact(line)
	}
	if unusual {
		text, ended := bytes.CutSuffix(line, []byte("\n"))
		if line = []byte(Escape(string(text))); ended {
			line = append(line, '\n')
		}
	}
	return line
}

// Escape writes control, bidirectional and other invisible characters in JSON's \u form, and mends invalid UTF-8.
func Escape(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

// Redact replaces JWTs, claimgate's keys, and the tokens of GitHub, Oxide and npm in text.
// It is the last defence, for secrets that callers put where a name belongs.
// It goes by a credential's whole form, since ordinary names have the same prefixes.
func Redact(text []byte) []byte {
	if secret, _ := survey(text); secret {
		return redact(text)
	}
	return text
}

// survey reports quickly whether text may hold a credential, and whether it goes beyond printable ASCII.
func survey(text []byte) (secret, unusual bool) {
	for _, mark := range []byte("yw_-") {
		for i := 0; !secret; i++ {
			skip := bytes.IndexByte(text[i:], mark)
			if skip < 0 {
				break
			}
			i += skip
			secret = startsSecret(text, i)
		}
	}
	return secret, beyondASCII(text)
}

// startsSecret reports whether the byte at i is the second of a JWT, or the last of a key's prefix.
func startsSecret(text []byte, i int) bool {
	if text[i] == 'y' || text[i] == 'w' {
		return i > 0 && text[i-1] == 'e' && startsJWT(text[i-1:])
	}
	switch string(text[max(i-3, 0) : i+1]) {
	case "cgk_", "ghs_", "ghp_", "gho_", "ghu_", "ghr_", "pat_", "npm_", "ken-":
		return true
	}
	return false
}

// beyondASCII looks for DEL and all above it, eight bytes at a time.
func beyondASCII(text []byte) bool {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	for ; len(text) >= 8; text = text[8:] {
		if word := binary.LittleEndian.Uint64(text); (word|(word+ones))&highBits != 0 {
			return true
		}
	}
	return slices.ContainsFunc(text, func(c byte) bool { return c >= unicode.MaxASCII })
}

var (
	// After \b a damaged token is still taken for one. Inside a word, it takes the exact form.
	keys = regexp.MustCompile(strings.Join([]string{
		`(?:cgk_|oxide-token-)[0-9a-fA-F]{16,}`,
		`\b(?:gh[pousr]|npm)_[A-Za-z0-9]{30,}`,
		`(?:gh[pousr]|npm)_[A-Za-z0-9]{36}\b`,
		`ghs_[0-9]+_[A-Za-z0-9_.-]{100,}`,
		`github_pat_[A-Za-z0-9]{22}_[A-Za-z0-9]{16,}`,
	}, "|"))
	jwtSegment  = regexp.MustCompile(`^[A-Za-z0-9_-]+`)
	jwtTail     = regexp.MustCompile(`^(?:[A-Za-z0-9_.=-]|%2[Ee])+`)
	objectStart = regexp.MustCompile(`^\{\s*"[ -~]+?"\s*:`)
	openEscape  = regexp.MustCompile(`\\(?:u[0-9a-fA-F]{0,3})?$`)
)

func redact(text []byte) []byte {
	text = replace(text, keys.FindAllIndex(text, -1))
	return replace(text, findJWTs(text))
}

// startsJWT reports whether text starts with the base64 of a JSON object, as a JWT's header and payload do.
func startsJWT(text []byte) bool {
	switch string(text[:min(len(text), 3)]) {
	case "eyJ", "eyA", "ewo", "ew0", "ewk": // a brace, and a quote or white space
	default:
		return false
	}
	var start [96]byte
	encoded := text[:min(len(text), base64.RawURLEncoding.EncodedLen(len(start)))]
	encoded = jwtSegment.Find(encoded)
	n, _ := base64.RawURLEncoding.Decode(start[:], encoded) // what comes before a damaged end is enough
	return objectStart.Match(start[:n])
}

func findJWTs(text []byte) (spans [][]int) {
	for i := 0; i < len(text); i++ {
		if text[i] == 'e' && startsJWT(text[i:]) {
			end := i + len(jwtTail.Find(text[i:]))
			spans, i = append(spans, []int{i, end}), end
		}
	}
	return spans
}

func replace(text []byte, spans [][]int) []byte {
	if spans == nil {
		return text
	}
	var out []byte
	done := 0
	for _, span := range spans {
		start := span[0]
		// The first letters may be the end of an escape, such as \u001e, which must stay whole.
		for start < span[1] && openEscape.Match(text[max(start-5, 0):start]) {
			start++
		}
		out = append(append(out, text[done:start]...), redacted...)
		done = span[1]
	}
	return append(out, text[done:]...)
}
