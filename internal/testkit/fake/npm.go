package fake

import (
	"archive/tar"
	"compress/gzip"
	"crypto/sha1"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"io"
	"strings"

	"github.com/claimgate/claimgate/internal/testkit"
)

// Tar returns an archive of names and contents in turn.
func Tar(entries ...string) string {
	var out strings.Builder
	archive := tar.NewWriter(&out)
	for i := 0; i < len(entries); i += 2 {
		testkit.Must(0, archive.WriteHeader(&tar.Header{Name: entries[i], Size: int64(len(entries[i+1])), Mode: 0o644}))
		testkit.Must(io.WriteString(archive, entries[i+1]))
	}
	testkit.Must(0, archive.Close())
	return out.String()
}

// Gzip compresses data.
func Gzip(data string) string {
	var out strings.Builder
	packer := testkit.Must(gzip.NewWriterLevel(&out, gzip.BestSpeed))
	testkit.Must(io.WriteString(packer, data))
	testkit.Must(0, packer.Close())
	return out.String()
}

// PackageJSON returns the manifest of an npm package.
func PackageJSON(name, version string) string {
	return fmt.Sprintf(`{"name":%q,"version":%q}`, name, version)
}

// Tarball returns an npm package with its manifest, and further names and contents in turn.
func Tarball(name, version string, entries ...string) string {
	return Gzip(Tar(append([]string{"package/package.json", PackageJSON(name, version)}, entries...)...))
}

// Publish returns the document that npm publish sends with the tarball.
func Publish(name, version, tarball string) string {
	short, long := sha1.Sum([]byte(tarball)), sha512.Sum512([]byte(tarball))
	return fmt.Sprintf(`{"_id":"%[1]s","name":"%[1]s","dist-tags":{"latest":"%[2]s"},"versions":{"%[2]s":{"name":"%[1]s","version":"%[2]s","_id":"%[1]s@%[2]s",`+
		`"dist":{"integrity":"sha512-%[3]s","shasum":"%[4]x","tarball":"http://npm.test/%[1]s/-/%[1]s-%[2]s.tgz"}}},"access":null,`+
		`"_attachments":{"%[1]s-%[2]s.tgz":{"content_type":"application/octet-stream","data":"%[5]s","length":%[6]d}}}`,
		name, version, base64.StdEncoding.EncodeToString(long[:]), short, base64.StdEncoding.EncodeToString([]byte(tarball)), len(tarball))
}
