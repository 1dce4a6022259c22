// Package nupkg reads the id of a NuGet package as NuGet does, and refuses
// every package that another reader could understand differently.
package nupkg

import (
	"archive/zip"
	"bytes"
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
	if err != nil || uint64(len(archive.File)) != entries {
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
	// The sizes above are only claims. An entry that gives more than it declared fails here.
	var text bytes.Buffer
	var packed uint64
	for _, file := range archive.File {
		var out io.Writer = &text
		if file != manifest {
			out = io.Discard
		}
		if packed += min(file.CompressedSize64, uint64(size)); packed > uint64(size) {
			return Identity{}, errors.New("the entries of the package overlap")
		}
		if err := extract(out, file); err != nil {
			return Identity{}, fmt.Errorf("the package's entry %.100q %w", file.Name, err)
		}
	}
	return parseManifest(text.Bytes())
}

var escapes = regexp.MustCompile(`(?:%[0-9A-Fa-f]{2})+`)

// unescape decodes an entry's name as .NET does, which leaves a stray % alone.
func unescape(name string) string {
	return escapes.ReplaceAllStringFunc(name, func(run string) string {
		decoded, _ := url.PathUnescape(run) // the pattern admits only valid escapes
		return decoded
	})
}
