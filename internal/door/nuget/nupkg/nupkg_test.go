package nupkg_test

import (
	"archive/zip"
	"encoding/binary"
	"hash/crc32"
	"io"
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

func declaring(encoding, description string) string {
	return manifest(strings.NewReplacer("utf-8", encoding, ">d<", ">"+description+"<").Replace(fake.Nuspec("A")))
}

// withRaw returns a package with one more entry, whose packed bytes are given.
func withRaw(header zip.FileHeader, packed string) string {
	var out strings.Builder
	archive := zip.NewWriter(&out)
	Must(io.WriteString(Must(archive.Create("a.nuspec")), fake.Nuspec("A")))
	header.Name, header.CompressedSize64 = "lib/_._", uint64(len(packed))
	Must(io.WriteString(Must(archive.CreateRaw(&header)), packed))
	Must(0, archive.Close())
	return out.String()
}

// zip64 gives an archive of one entry the ZIP64 end records, and count as the number of entries in its plain one.
func zip64(plain string, count uint16) string {
	le, at := binary.LittleEndian, len(plain)-22
	end := []byte(plain[at:])
	out := Must(binary.Append([]byte(plain[:at]+"PK\x06\x06"), le, []uint64{44}))
	out = Must(binary.Append(out, le, []uint32{45<<16 | 45, 0, 0}))
	out = Must(binary.Append(out, le, []uint64{1, 1, uint64(le.Uint32(end[12:])), uint64(le.Uint32(end[16:]))}))
	out = Must(binary.Append(append(out, "PK\x06\x07"...), le, []uint32{0, uint32(at), 0, 1}))
	le.PutUint16(end[8:], count)
	le.PutUint16(end[10:], count)
	return string(out) + string(end)
}

func TestReadsTheIDAsNuGetDoes(t *testing.T) {
	var wide strings.Builder
	for _, c := range []byte(strings.Replace(fake.Nuspec("A"), "utf-8", "utf-16", 1)) {
		wide.Write([]byte{c, 0})
	}
	for _, data := range []string{
		fake.Zip("Other.NUSPEC", "\ufeff"+fake.Nuspec("A"), "sub/b.nuspec", "", `sub\c.nuspec`, "", "sub%2Fd.nuspec", ""),
		fake.Zip("100%.nuspe%63", fake.Nuspec("A")),
		declaring("us-ascii", "d"), declaring("ISO-8859-1", "caf\xe9"), declaring("windows-1252", "\x80"), declaring("Shift_JIS", "\x93\xfa"), declaring("ascii", "d"),
		manifest("\ufeff" + strings.Replace(fake.Nuspec("A"), `encoding="utf-8"`, `encoding = 'latin1'`, 1)),
		withRaw(zip.FileHeader{Method: zip.Deflate}, ""),
		withRaw(zip.FileHeader{Method: zip.Deflate, UncompressedSize64: 1, CRC32: crc32.ChecksumIEEE([]byte("x"))}, "\x00\x01\x00\xfe\xffx"), // no final block
		zip64(manifest(fake.Nuspec("A")), 1), zip64(manifest(fake.Nuspec("A")), 0xffff),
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
		good + "x":                 "before or after",
		manifest("<x/>") + good:    "before or after",
		fake.Zip("a/a.nuspec", ""): "no .nuspec",
		fake.Zip("a.nuspec", fake.Nuspec("A"), "b%2Enuspec", ""):                 "more than one",
		fake.Zip("a.nuspec", fake.Nuspec("A"), "z", strings.Repeat("0", 40<<20)): "unpacks to more",
		withRaw(zip.FileHeader{Method: 9}, "x"):                                  "Deflate64",
		withRaw(zip.FileHeader{Method: 14}, "x"):                                 "method 14",
		withRaw(zip.FileHeader{Flags: 1}, ""):                                    "encrypted",
		withRaw(zip.FileHeader{UncompressedSize64: 1, CRC32: 1}, "x"):            "checksum",
		withRaw(zip.FileHeader{Method: zip.Deflate, UncompressedSize64: 1}, ""):  "lies about its size",
		zip64(good, 2): "two ends",
		string(liar):   "lies about its size",
		manifest(fake.Nuspec("A") + strings.Repeat(" ", 1<<20)):           "limit of 1 MiB",
		metadata("<id>B</id><id>A</id>"):                                  "exactly one id",
		metadata(`<id xmlns="urn:x">A</id><id>B</id>`):                    "exactly one id",
		metadata(`<id xmlns="urn:x">A</id>`):                              "default namespace",
		metadata(`<id>A<b>B</b></id>`):                                    "plain text",
		metadata(`<id>B</id></metadata><metadata><id>A</id>`):             "exactly one metadata",
		manifest(`<!DOCTYPE p [<!ENTITY e "B">]><package/>`):              "DTD",
		manifest(fake.Nuspec("A") + "<package/>"):                         "not well formed",
		manifest(strings.Replace(fake.Nuspec("A"), "utf-8", "utf-7", 1)):  `encoding "utf-7" is not supported`,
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
