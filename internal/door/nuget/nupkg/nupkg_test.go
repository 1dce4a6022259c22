package nupkg_test

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/claimgate/claimgate/internal/door/nuget/nupkg"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

func inspect(data string) (nupkg.Identity, error) {
	return nupkg.Inspect(strings.NewReader(data), int64(len(data)))
}

func manifest(xml string) string { return fake.Zip("a.nuspec", xml) }

func metadata(xml string) string {
	return manifest("<package><metadata>" + xml + "<version>1.0.0</version></metadata></package>")
}

func TestReadsTheIDAsNuGetDoes(t *testing.T) {
	var wide strings.Builder
	for _, c := range []byte(strings.Replace(fake.Nuspec("A"), "utf-8", "utf-16", 1)) {
		wide.Write([]byte{c, 0})
	}
	for _, data := range []string{
		fake.Zip("Other.NUSPEC", "\ufeff"+fake.Nuspec("A"), "sub/b.nuspec", "", `sub\c.nuspec`, "", "sub%2Fd.nuspec", ""),
		fake.Zip("100%.nuspe%63", fake.Nuspec("A")),
		manifest("\xff\xfe" + wide.String()),
		metadata("<dependencies><id>B</id></dependencies><id><!-- B --><![CDATA[A]]></id>"),
		manifest(`<package xmlns:n="urn:n"><n:metadata><id>A</id><version>1.0.0</version></n:metadata></package>`),
	} {
		got, err := inspect(data)
		OK(t, err)
		Equal(t, "identity", got, nupkg.Identity{ID: "A", Version: "1.0.0"})
	}
}

func TestRefusesWhatIsAmbiguousOrHuge(t *testing.T) {
	good := manifest(fake.Nuspec("A"))
	liar := []byte(fake.Zip("a.nuspec", fake.Nuspec("A"), "z", strings.Repeat("0", 1<<20)))
	binary.LittleEndian.PutUint32(liar[strings.LastIndex(string(liar), "PK\x01\x02")+24:], 10)
	for data, want := range map[string]string{
		"":                         "not a plain ZIP",
		good + "x":                 "not a plain ZIP",
		manifest("<x/>") + good:    "not a plain ZIP",
		fake.Zip("a/a.nuspec", ""): "no .nuspec",
		fake.Zip("a.nuspec", fake.Nuspec("A"), "b%2Enuspec", ""):                 "more than one",
		fake.Zip("a.nuspec", fake.Nuspec("A"), "z", strings.Repeat("0", 40<<20)): "unpacks to more",
		string(liar): "lies about its size",
		manifest(fake.Nuspec("A") + strings.Repeat(" ", 1<<20)):           "limit of 1 MiB",
		metadata("<id>B</id><id>A</id>"):                                  "exactly one id",
		metadata(`<id xmlns="urn:x">A</id><id>B</id>`):                    "exactly one id",
		metadata(`<id xmlns="urn:x">A</id>`):                              "default namespace",
		metadata(`<id>A<b>B</b></id>`):                                    "plain text",
		metadata(`<id>B</id></metadata><metadata><id>A</id>`):             "exactly one metadata",
		manifest(`<!DOCTYPE p [<!ENTITY e "B">]><package/>`):              "DTD",
		manifest(fake.Nuspec("A") + "<package/>"):                         "not well formed",
		manifest(strings.Replace(fake.Nuspec("A"), "utf-8", "utf-7", 1)):  "not well formed",
		manifest(strings.Replace(fake.Nuspec("A"), "1.0.0<", "../x<", 1)): "version",
	} {
		_, err := inspect(data)
		ErrorWith(t, err, want)
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(fake.Nuspec("A"), "a.nuspec")
	f.Add("<p><metadata><id/><version>1</version></metadata></p>", "%41.NUSPEC")
	f.Fuzz(func(t *testing.T, xml, name string) {
		if len(name) > 1000 || strings.HasSuffix(name, "/") {
			return
		}
		if got, err := inspect(fake.Zip(name, xml)); err == nil && !nupkg.ValidVersion(got.Version) {
			t.Fatalf("accepted %q", got)
		}
	})
}
