package upload_test

import (
	"archive/tar"
	"fmt"
	"strings"
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/fake"
)

// raw returns an entry as no library would write it. edits holds text by its offset in the header.
func raw(name string, kind byte, content string, edits map[int]string) string {
	header := make([]byte, 512)
	for _, fields := range []map[int]string{{0: name, 124: fmt.Sprintf("%011o", len(content)), 148: "        ", 156: string(kind), 257: "ustar\x0000"}, edits} {
		for at, text := range fields {
			copy(header[at:], text)
		}
	}
	sum := 0
	for _, char := range header {
		sum += int(char)
	}
	copy(header[148:], fmt.Sprintf("%06o\x00", sum))
	return string(header) + content + strings.Repeat("\x00", -len(content)&511)
}

// pax returns an extended header of one record, of 6 to 95 bytes.
func pax(record string) string {
	return raw("pax", 'x', fmt.Sprintf("%d %s\n", len(record)+4, record), nil)
}

func TestRefusesArchivesThatReadersDisagreeOn(t *testing.T) {
	other := fake.PackageJSON("other", "9.9.9")
	file := func(name string) string { return raw(name, '0', other, nil) }
	hidden, rename := file("package/package.json"), pax("path=package/package.json")
	for _, c := range [][2]string{
		{file("package/c:package.json"), "no colon"},
		{file("package///?/c/package.json"), "no empty"},
		{file("package/./package.json"), "lead out"},
		{file(`package\package.json`), "no backslash"},
		{file("package/PACKAG~1.JSO"), "could be taken"},
		{file("package/package.json/a"), "could be taken"},
		{file("package/package\x00\n.json"), "has a name"},
		{rename + file("package/a"), "could be taken"},
		{pax("path=package/é") + hidden, "could be taken"},
		{pax("comment=x\n29 path=package/package.json") + file("package/a"), "extended header"},
		{raw("long", 'L', "package/a\x00", nil) + rename + file("package/b"), "second extended header"},
		{rename + pax("mtime=1") + file("package/b"), "second extended header"},
		{pax("size=0") + raw("package/a", '0', hidden, nil), "two sizes"},
		{pax("linkpath=x") + raw("package/a", '0', hidden, nil), "linkpath"},
		{raw("package/package.json", '0', other, map[int]string{263: "xx", 345: "package/sub"}), "has a name"},
		{raw("package/a", '0', hidden, map[int]string{157: "x"}), "link"},
		{raw("package/a", '0', hidden, map[int]string{136: "\x81"}), "not in octal"},
		{raw("package/a", '0', hidden, map[int]string{124: "0x"}), "not in octal"},
		{raw("", '0', hidden, nil), "has a name"},
		{raw("package/a/", '0', hidden, nil), "folder with a size"},
		{raw("package/a", '5', hidden, nil), "folder with a size"},
		{strings.Replace(raw("package/a", '0', hidden, nil), "a", "b", 1), "damaged"},
		{pax("mtime=1"), "damaged"},
	} {
		_, err := forwarded(t, packing(raw("package/package.json", '0', manifest, nil)+c[0]+fake.Tar()))
		ErrorWith(t, err, c[1])
	}
}

func TestTakesLongNamesInEachFormat(t *testing.T) {
	for _, format := range []tar.Format{tar.FormatUSTAR, tar.FormatPAX, tar.FormatGNU} {
		for _, folder := range []string{strings.Repeat("d", 90), strings.Repeat("d", 130)} {
			_, err := forwarded(t, withEntry(tar.Header{Format: format, Name: "package/" + folder + "/.config/a:b/package.json"}))
			OK(t, err)
		}
	}
}
