package jsonstream_test

import (
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/claimgate/claimgate/internal/door/npm/jsonstream"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func rewrite(src io.Reader, replace jsonstream.Replacer) (string, error) {
	var out strings.Builder
	err := jsonstream.Copy(&out, src, []string{"a", "*", "b"}, replace)
	return out.String(), err
}

func TestReplacesOnlyAtThePath(t *testing.T) {
	long := strings.Repeat(`x\"`, 30_000)
	for text, want := range map[string]string{
		`{"a":{"k":{"b":"1\/2"},"l":{"c":"b","b":""}}}`:                     `{"a":{"k":{"b":"k=1/2"},"l":{"c":"b","b":"l="}}}`,
		` { "\u0061" : { "\"" : { "z":[{}], "b" : "x" } } , "b":"x" } `:     ` { "\u0061" : { "\"" : { "z":[{}], "b" : "\"=x" } } , "b":"x" } `, //nolint:gocritic // the spaces are under test
		`{"z":"` + long + `","a":{"k":{"b":"x"}}}`:                          `{"z":"` + long + `","a":{"k":{"b":"k=x"}}}`,
		`{"a":[{"b":"x"}],"z":{"a":{"k":{"b":"x"}}},"y":{"k":{"b":"x"}}}`:   "",
		`{"a":{"k":{"b":["x"]},"l":{"b":{"b":"x"}},"m":["b","x"],"n":"b"}}`: "",
	} {
		if want == "" {
			want = text
		}
		for _, src := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			got, err := rewrite(src, func(keys []string, text io.Reader) (string, error) {
				old, err := io.ReadAll(text)
				return keys[1] + "=" + string(old), err
			})
			OK(t, err)
			Equal(t, "the copy", got, want)
		}
	}
}

func constant([]string, io.Reader) (string, error) { return "new", nil }

func TestRefusesWhatIsCutShortOrTooDeep(t *testing.T) {
	for text, want := range map[string]string{
		`{"a":`: "not valid JSON", `{"a":{"k":{"b":"x`: "not valid JSON", `{"z":"\`: "not valid JSON", `{}}`: "not valid JSON",
		strings.Repeat("[", 65): "64 levels", `{"` + strings.Repeat("k", 5000) + `":1}`: "4096 bytes",
	} {
		_, err := rewrite(strings.NewReader(text), constant)
		ErrorWith(t, err, want)
	}
}

// FuzzCopy holds the stream to what encoding/json makes of the same document.
func FuzzCopy(f *testing.F) {
	f.Add(`{"a":{"k":{"b":"x","c":[1,{"b":"y"}]},"l":"b"},"b":"\\"}`)
	f.Add(`{"\u0061":{"":{"\u0062":"\""}},"a":{"k":{"b":null}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		copied, err := rewrite(strings.NewReader(text), constant)
		var want, got map[string]any
		if json.Unmarshal([]byte(text), &want) != nil || errors.Is(err, jsonstream.ErrTooDeep) || len(text) > 4096 {
			return
		}
		OK(t, err)
		OK(t, json.Unmarshal([]byte(copied), &got))
		outer, _ := want["a"].(map[string]any)
		for _, value := range outer {
			inner, _ := value.(map[string]any)
			if _, isText := inner["b"].(string); isText {
				inner["b"] = "new"
			}
		}
		Equal(t, text, got, want)
	})
}
