package upload

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
)

const (
	maxManifestBytes = 1 << 20
	// A package may unpack to unpackedRatio times the largest package, or to unpackedFloor if that is more.
	unpackedRatio = 10
	unpackedFloor = 64 << 20
)

var errNotTarball = errors.New("the attachment is not a gzipped tar archive, or is damaged")

func (r *Release) checkTarball() error {
	text, err := readManifest(r.doc.tarball, max(unpackedFloor, unpackedRatio*r.doc.maxPackage))
	if err != nil {
		return err
	}
	const what = "the tarball's package.json"
	if text = bytes.TrimPrefix(text, []byte("\ufeff")); !json.Valid(text) {
		return errors.New(what + " is not valid JSON")
	}
	// People write this file, and repeat keys such as "//" in it.
	identity := object{}
	err = members(what, text, func(key string, value json.RawMessage) error {
		if key != "name" && key != "version" {
			return nil
		}
		if identity[key] != nil {
			return fmt.Errorf("%s repeats the key %q", what, key)
		}
		identity[key] = value
		return nil
	})
	if err != nil {
		return err
	}
	if cleanVersion(identity.text("version")) != cleanVersion(r.Version) {
		return identity.agree(what, "version", r.Version)
	}
	return identity.agree(what, "name", r.doc.name)
}

// cleanVersion drops what npm drops when it publishes, and leaves in the tarball.
func cleanVersion(version string) string {
	version, _, _ = strings.Cut(strings.TrimLeft(strings.TrimSpace(version), "=v"), "+")
	return version
}

// readManifest reads the whole archive, and refuses one in which two clients could find different manifests.
func readManifest(packed *tarball, limit int64) ([]byte, error) {
	plain, err := gzip.NewReader(bufio.NewReaderSize(io.NewSectionReader(packed, 0, packed.Size()), 64<<10))
	if err != nil {
		return nil, errNotTarball
	}
	unpacked := &io.LimitedReader{R: plain, N: limit + 1}
	manifest, err := findManifest(tar.NewReader(unpacked))
	if err == nil {
		err = onlyPadding(unpacked)
	}
	if unpacked.N <= 0 {
		return nil, TooLargeError("the package unpacks to more than the limit of " + Size(limit))
	}
	return manifest, err
}

func findManifest(archive *tar.Reader) (manifest []byte, err error) {
	for {
		entry, err := archive.Next()
		switch {
		case errors.Is(err, io.EOF) && manifest == nil:
			return nil, errors.New("the tarball has no package.json in its folder")
		case errors.Is(err, io.EOF):
			return manifest, nil
		case err != nil:
			return nil, errNotTarball
		}
		if err := checkEntry(entry); err != nil {
			return nil, fmt.Errorf("the tarball's entry %.200q %w", entry.Name, err)
		}
		_, inFolder, _ := strings.Cut(entry.Name, "/")
		switch {
		case !mayBeManifest(entry.Name):
			continue
		case manifest != nil || inFolder != "package.json" || entry.Typeflag != tar.TypeReg:
			return nil, fmt.Errorf("the tarball's entry %.200q could be taken for its package.json, which must be one plain file in its folder", entry.Name)
		case entry.Size > maxManifestBytes:
			return nil, TooLargeError("the tarball's package.json is larger than the limit of " + Size(maxManifestBytes))
		}
		if manifest, err = io.ReadAll(archive); err != nil {
			return nil, errNotTarball
		}
	}
}

// checkEntry refuses what readers of tar disagree on, or could write elsewhere. Its error continues a sentence.
func checkEntry(entry *tar.Header) error {
	global := entry.Typeflag == tar.TypeXGlobalHeader
	for key := range entry.PAXRecords {
		if strings.HasPrefix(key, "GNU.sparse.") || global && (key == "path" || key == "size") {
			return fmt.Errorf("has the extended header %.40q", key)
		}
	}
	name := strings.ReplaceAll(entry.Name, `\`, "/")
	switch {
	case global:
	case entry.Typeflag != tar.TypeReg && entry.Typeflag != tar.TypeDir:
		return errors.New("is a link or a special file")
	case (entry.Typeflag == tar.TypeDir || strings.HasSuffix(name, "/")) && entry.Size != 0:
		return errors.New("is a folder with a size")
	case strings.HasPrefix(name, "/") || slices.Contains(strings.Split(name, "/"), ".."):
		return errors.New("leads out of the package")
	}
	return nil
}

// mayBeManifest reports whether some client, on some file system, would unpack name to package.json.
// Clients drop the first folder whatever it is called, and Windows drops dots and spaces at the end.
func mayBeManifest(name string) bool {
	folder, file := path.Split(path.Clean(strings.ReplaceAll(name, `\`, "/")))
	return strings.Count(folder, "/") <= 1 && strings.EqualFold(strings.TrimRight(file, ". "), "package.json")
}

// onlyPadding refuses entries after the archive's end, which npm would still unpack.
func onlyPadding(rest io.Reader) error {
	for block := make([]byte, 32<<10); ; {
		n, err := rest.Read(block)
		switch {
		case bytes.Count(block[:n], []byte{0}) != n:
			return errors.New("the tarball has data after its end")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return errNotTarball
		}
	}
}
