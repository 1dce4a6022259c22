// Package nupkg reads the id of a NuGet package as NuGet does, and refuses
// every package that another reader could understand differently.
package nupkg

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"strings"
)

const (
	maxDirectoryBytes = 16 << 20
	maxManifestBytes  = 1 << 20
	maxUnpackedBytes  = 2 << 30
	// A package may unpack to ratioFloor bytes whatever its size, and beyond that to maxRatio times its size.
	ratioFloor = 32 << 20
	maxRatio   = 100
)

// Identity names a package.
type Identity struct{ ID, Version string }

var versionFormat = regexp.MustCompile(`^[0-9][0-9A-Za-z.+-]{0,127}$`)

// ValidVersion reports whether version has the characters of one.
func ValidVersion(version string) bool { return versionFormat.MatchString(version) }

// Inspect checks the .nupkg or .snupkg in r and returns what its manifest calls it.
func Inspect(r io.ReaderAt, size int64) (Identity, error) {
	entries, err := checkEnd(r, size)
	if err != nil {
		return Identity{}, err
	}
	archive, err := zip.NewReader(r, size)
	if err != nil || len(archive.File) != entries {
		return Identity{}, errNotZip
	}
	var manifest *zip.File
	var unpacked uint64
	limit := uint64(min(max(ratioFloor, size*maxRatio), maxUnpackedBytes))
	for _, file := range archive.File {
		if unpacked += min(file.UncompressedSize64, limit+1); unpacked > limit {
			return Identity{}, fmt.Errorf("the package unpacks to more than its limit of %d MiB", limit>>20)
		}
		if name := unescape(file.Name); strings.ContainsAny(name, `/\`) || !strings.HasSuffix(strings.ToUpper(name), ".NUSPEC") {
			continue
		}
		if manifest != nil {
			return Identity{}, errors.New("the package has more than one .nuspec at its root")
		}
		manifest = file
	}
	if manifest == nil || !strings.HasSuffix(strings.ToLower(unescape(manifest.Name)), ".nuspec") {
		return Identity{}, errors.New("the package has no .nuspec at its root")
	}
	if manifest.UncompressedSize64 > maxManifestBytes {
		return Identity{}, errors.New("the .nuspec is larger than the limit of 1 MiB")
	}
	// The sizes above are only claims. The reader fails on an entry that gives more than it declared.
	var text bytes.Buffer
	var packed uint64
	for _, file := range archive.File {
		var out io.Writer = &text
		if file != manifest {
			out = io.Discard
		}
		if packed += min(file.CompressedSize64, uint64(size)); packed > uint64(size) || extract(out, file) != nil {
			return Identity{}, errors.New("an entry of the package is damaged, overlaps another or lies about its size")
		}
	}
	return parseManifest(text.Bytes())
}

func extract(out io.Writer, file *zip.File) error {
	in, err := file.Open()
	if err != nil {
		return err
	}
	defer in.Close()
	_, err = io.Copy(out, in)
	return err
}

var errNotZip = errors.New("the package is not a plain ZIP archive")

// checkEnd insists on one archive that fills the file. ZIP readers disagree on
// data before or after it, and on which directory counts if there could be two.
func checkEnd(r io.ReaderAt, size int64) (entries int, err error) {
	const recordBytes = 22
	head, tail := make([]byte, 4), make([]byte, min(size, recordBytes+1<<16))
	if _, err := r.ReadAt(head, 0); err != nil || string(head) != "PK\x03\x04" {
		return 0, errNotZip
	}
	if _, err := r.ReadAt(tail, size-int64(len(tail))); err != nil {
		return 0, errNotZip
	}
	at := bytes.LastIndex(tail, []byte("PK\x05\x06"))
	if at < 0 || len(tail)-at < recordBytes {
		return 0, errNotZip
	}
	record := tail[at:]
	count, commentBytes := binary.LittleEndian.Uint16(record[10:]), binary.LittleEndian.Uint16(record[20:])
	directoryBytes, directoryAt := int64(binary.LittleEndian.Uint32(record[12:])), int64(binary.LittleEndian.Uint32(record[16:]))
	switch {
	case count == 0xffff || directoryBytes > maxDirectoryBytes:
		return 0, errors.New("the package is ZIP64, or has more than the limit of 65,534 entries or 16 MiB of directory")
	case len(record) != recordBytes+int(commentBytes) || directoryAt+directoryBytes != size-int64(len(record)):
		return 0, errNotZip
	}
	return int(count), nil
}

var escapes = regexp.MustCompile(`(?:%[0-9A-Fa-f]{2})+`)

// unescape decodes an entry's name as .NET does, which leaves a stray % alone.
func unescape(name string) string {
	return escapes.ReplaceAllStringFunc(name, func(run string) string {
		decoded, _ := url.PathUnescape(run) // the pattern admits only valid escapes
		return decoded
	})
}
