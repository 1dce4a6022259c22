package upload

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// This file reads only the part of tar on which all readers agree. archive/tar will not do: it settles
// each doubtful header its own way and does not say so, while npm skips one and reads its body as headers.

const (
	blockBytes        = 512
	maxExtensionBytes = 64 << 10
)

// entry is a file or folder of an archive.
type entry struct {
	// names holds the name in its header, and then any that an extended header gives. A reader may go by either.
	names  []string
	size   int64
	folder bool
}

// walk visits each entry up to the archive's end. visit need not read the content.
func walk(archive io.Reader, visit func(e entry, content io.Reader) error) error {
	var extended *extension
	for block := make([]byte, blockBytes); ; {
		_, err := io.ReadFull(archive, block)
		if ended := errors.Is(err, io.EOF) || err == nil && zeros(block); ended && extended == nil {
			return nil
		}
		if err != nil || !sumHolds(block) {
			return errNotTarball
		}
		h, err := parseHeader(block)
		content := &io.LimitedReader{R: archive, N: h.size}
		switch {
		case err != nil:
		case h.kind == 'x' || h.kind == 'L' || h.kind == 'g':
			extended, err = extend(extended, h, content)
		case h.kind != '0' && h.kind != 0 && h.kind != '5':
			err = errors.New("is a link or a special file")
		case extended != nil && extended.size != "" && extended.size != strconv.FormatInt(h.size, 10):
			err = errors.New("has two sizes")
		default:
			e := entry{names: []string{h.name}, size: h.size, folder: h.kind == '5'}
			if extended != nil && extended.name != "" {
				e.names = append(e.names, extended.name)
			}
			if err := visit(e, content); err != nil {
				return err
			}
			extended = nil
		}
		if err != nil {
			return entryError(h.name, err)
		}
		if _, err := io.CopyN(io.Discard, archive, content.N+(blockBytes-h.size%blockBytes)%blockBytes); err != nil {
			return errNotTarball
		}
	}
}

// entryError completes the sentence that err continues.
func entryError(name string, err error) error {
	return fmt.Errorf("the tarball's entry %.200q %w", name, err)
}

type header struct {
	name string
	size int64
	kind byte
}

// A number ends before its field does, or npm would read on into the next.
var octalField = regexp.MustCompile(`\A *([0-7]+)[ \x00]+\z`)

func octal(field []byte) (value int64, ok bool) {
	digits := octalField.FindSubmatch(field)
	if digits == nil {
		return 0, false
	}
	value, err := strconv.ParseInt(string(digits[1]), 8, 64)
	return value, err == nil
}

func zeros(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }

// padded returns the text of a field, which must have only zeros after it.
func padded(field []byte) (text string, ok bool) {
	before, after, _ := bytes.Cut(field, []byte{0})
	return string(before), zeros(after) && !bytes.ContainsFunc(before, unicode.IsControl)
}

func sumHolds(block []byte) bool {
	var sum int64
	for i, char := range block {
		if i >= 148 && i < 156 {
			char = ' '
		}
		sum += int64(char)
	}
	stated, ok := octal(block[148:156])
	return ok && stated == sum
}

func parseHeader(block []byte) (header, error) {
	prefixField := block[345:500]
	// The numbers that decide nothing: mode, owner, group, time and device.
	numbers := []int{100, 108, 116, 136, 329, 337}
	if block[475] == 0 { // npm's own tar keeps two more times after a short prefix
		prefixField, numbers = block[345:475], append(numbers, 476, 488)
	}
	name, nameOK := padded(block[:100])
	prefix, prefixOK := padded(prefixField)
	size, sizeOK := octal(block[124:136])
	h := header{name: name, size: size, kind: block[156]}
	if prefix != "" {
		h.name = prefix + "/" + name
	}
	switch {
	case !zeros(block[157:257]):
		return h, errors.New("is a link or a special file")
	case name == "" || !nameOK || !prefixOK || prefix != "" && string(block[257:265]) != "ustar\x0000":
		return h, errors.New("has a name that readers of tar disagree on")
	case !sizeOK:
		return h, errors.New("has a size that is not in octal")
	}
	for _, at := range numbers {
		if block[at] >= utf8.RuneSelf {
			return h, errors.New("has an owner, mode or time that is not in octal; pack it with npm pack")
		}
	}
	return h, nil
}

// extension is what an extended header says of the next entry.
type extension struct{ name, size string }

var harmlessRecord = regexp.MustCompile(`^(?:[acm]time|[ug]id|[ug]name|comment|(?:hdr)?charset|(?:SCHILY|LIBARCHIVE)\.(?:dev|ino|nlink|creationtime|xattr\..+))$`)

// extend reads a GNU long name or a PAX header. earlier is one that still waits for its entry.
func extend(earlier *extension, h header, content io.Reader) (*extension, error) {
	if earlier != nil {
		return nil, errors.New("is a second extended header for one entry")
	}
	if h.size > maxExtensionBytes {
		return nil, fmt.Errorf("is an extended header above the limit of %d KiB", maxExtensionBytes>>10)
	}
	malformed := errors.New("is an extended header that readers of tar disagree on")
	text, err := io.ReadAll(content)
	if err != nil {
		return nil, malformed
	}
	if h.kind == 'L' {
		name, ok := padded(text)
		if !ok || name == "" {
			return nil, malformed
		}
		return &extension{name: name}, nil
	}
	var e extension
	for line := range strings.Lines(string(text)) {
		length, record, _ := strings.Cut(line, " ")
		key, value, _ := strings.Cut(strings.TrimSuffix(record, "\n"), "=")
		switch plain := value != "" && !strings.ContainsFunc(value, unicode.IsControl); {
		case length != strconv.Itoa(len(line)) || !strings.HasSuffix(line, "\n"):
			return nil, malformed
		case h.kind == 'x' && key == "path" && e.name == "" && plain:
			e.name = value
		case h.kind == 'x' && key == "size" && e.size == "" && plain:
			e.size = value
		case !harmlessRecord.MatchString(key):
			return nil, fmt.Errorf("is an extended header with the record %.40q, which readers of tar disagree on", key)
		}
	}
	if h.kind == 'g' { // it is for no one entry
		return nil, nil
	}
	return &e, nil
}
