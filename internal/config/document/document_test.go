package document_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/claimgate/claimgate/internal/config/document"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func TestTimestamps(t *testing.T) {
	decode := func(name, text string) (time.Time, []error) {
		var target struct {
			Time time.Time `json:"time"`
		}
		var d document.Decoder
		d.Decode(Must(document.Parse(name, []byte(text))), &target)
		return target.Time.UTC(), d.Errors
	}
	want := time.Date(2026, 3, 4, 10, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2026-03-04T10:00:00Z", "2026-03-04 10:00:00Z", "2026-03-04t10:00:00z", "2026-03-04 11:00:00+01:00", "2026-03-04 10:00:00.000Z",
		"2026-03-04 11:00:00 +0100", "2026-03-04 05:00:00-05", "2026-03-04 10:00:00 UTC", "2026-03-04 10:00Z",
	} {
		got, errs := decode("c.yaml", "time: "+text)
		Equal(t, text, []any{got, len(errs)}, []any{want, 0})
	}
	got, _ := decode("c.toml", "time = 2026-03-04 10:00:00Z")
	Equal(t, "TOML", got, want)
	for _, text := range []string{"2026-03-04 10:00:00", "2026-03-04", "04/03/2026 10:00Z"} {
		_, errs := decode("c.yaml", "time: "+text)
		Contains(t, fmt.Sprint(errs), "a date, a time and a zone")
	}
}

func TestInvisibleCharactersAreNamed(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{"c.yaml", "a:\n\u00a0\u00a0b: 1\n", "line 2 has a no-break space"},
		{"c.yaml", "a:\n  b:\u00a01\n  c: 2\n", "line 2 has a no-break space"},
		{"c.yaml", "a:\n  b:\u00a01\n", "line 2 has a no-break space"},
		{"c.yaml", "a:\n  -\u00a0x\n", "line 2 has a no-break space"},
		{"c.yaml", "a: [x,\u00a0y]\n", "line 1 has a no-break space"},
		{"c.yaml", "a: x\u200b\n", "line 1 has a zero width space"},
		{"c.yaml", "a:\n  b: 1\n\tc: 2\n", "line 3 is indented with a tab"},
		{"c.yaml", "a:\n\t- b\n", "line 2 is indented with a tab"},
		{"c.json", "{\n\"a\":\u00a01}", "line 2 has a no-break space"},
		{"c.toml", "a = 1\nb\u202f= 2\n", "line 2 has a narrow no-break space"},
		{"c.yaml", "a: 'x\u00a0y'\nb: *c\n", "must be in quotes"},
	} {
		_, err := document.Parse(c.name, []byte(c.text))
		ErrorWith(t, err, c.want)
	}
	root := Must(document.Parse("c.yaml", []byte("a: '\u00a0'\nb: 10\u00a0km # and\u00a0here\n")))
	Equal(t, "where they are meant", JSON(root.Value()), "{\"a\":\"\u00a0\",\"b\":\"10\u00a0km\"}")
}

// The tree that we build must be the one that go-toml builds, and we must refuse what it refuses.
func FuzzTOML(f *testing.F) {
	for _, seed := range []string{
		"a.b = 1\na.c = [0x10, 1_000, 1.5, true, 'x', {d.e = 2}]", "[a.b]\nc = 1\n[a]\nd = 2", "[[a]]\nb = 1\n[a.c]\n[[a]]\n[a.c]\n[[a.d]]",
		"a.b = 1\n[a.c]", "a = 1\na = 2", "[a]\n[a]", "a.b = 1\n[a]", "a = {b = 1}\n[a.c]", "a = {b = 1}\na.c = 2", "a = [1]\n[[a]]", "[[a]]\n[a]",
		"[a]\n[[a]]", "[a.b]\n[a]\nb.c = 1", "a = {b = 1, b = 2}", "a = 01", "a = 99999999999999999999", "a = 2026-13-01", "a = ", `"a.B" = "\u00e9"`,
	} {
		f.Add(seed)
		f.Add("a0=0\nb=0\nc=0\nd=0\ne=0\nf=0\ng=0\nh=0\ni=0\n" + seed) // in a larger table
	}
	f.Add("a=0\nb=0\nc=0\nd=0\ne=0\nf=0\ng=0\nh=0\ni=0\na=1")
	f.Fuzz(func(t *testing.T, text string) {
		var table map[string]any
		wantErr := toml.Unmarshal([]byte(text), &table)
		root, err := document.Parse("c.toml", []byte(text))
		if wantErr == nil && (len(table) == 0 || err != nil && strings.Contains(err.Error(), "64 levels")) {
			return
		}
		if (err == nil) != (wantErr == nil) {
			t.Fatalf("%q: got %v, go-toml %v", text, err, wantErr)
		}
		if want, marshalErr := json.Marshal(table); err == nil && marshalErr == nil && !strings.ContainsAny(text, "-:") { // dates keep their spelling
			var a, b any
			OK(t, json.Unmarshal(want, &a))
			OK(t, json.Unmarshal([]byte(JSON(root.Value())), &b))
			Equal(t, text, b, a)
		}
	})
}

func TestTOMLErrorsHaveLines(t *testing.T) {
	for text, want := range map[string]string{"a = 1\n\na = 2": "line 3: the key \"a\" is already defined", "a = 1\nb = [\n1,,]": "line 3", "a = 1\nb = ": "line 2"} {
		_, err := document.Parse("c.toml", []byte(text))
		ErrorWith(t, err, want)
	}
}
