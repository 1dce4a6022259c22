package upload

import (
	"errors"
	"fmt"
	"hash/maphash"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

const maxLinks = 10_000

// links holds the places of an archive's links so far. Where a link leads does
// not matter as long as no later entry is written through it, as Yarn would.
type links struct {
	hash   maphash.Hash
	places map[uint64]bool
	count  int
}

// admit notes e if it is a link, and refuses it if it is at or below one. Its error continues a sentence.
func (l *links) admit(e entry) error {
	if !e.link && l.count == 0 {
		return nil
	}
	names := []string{e.name()}
	// npm's tar, which Yarn uses too, can miss a long name that is not ASCII, and then goes by the header's.
	if strings.Contains(e.names[0], "/") && strings.ContainsFunc(e.name(), func(r rune) bool { return r > unicode.MaxASCII }) {
		names = e.names
	}
	var places []uint64
	for _, name := range names {
		place, err := l.place(name)
		if err != nil {
			return err
		}
		places = append(places, place)
	}
	if !e.link {
		return nil
	}
	if l.count++; l.count > maxLinks {
		return TooLargeError(fmt.Sprintf("is a link beyond the limit of %d", maxLinks))
	}
	for _, place := range places {
		l.places[place] = true
	}
	return nil
}

// place returns the hash of where name is unpacked, unless a link is there or on the way.
func (l *links) place(name string) (uint64, error) {
	// Some file systems ignore case, the form of an accent, and dots and spaces at the end.
	parts := strings.Split(strings.ToLower(strings.ToUpper(norm.NFD.String(withSlashes(name)))), "/")
	if parts[0] == "." {
		return 0, errors.New("starts with ./, which an archive with links may not")
	}
	parts[0] = "" // clients drop the first folder
	l.hash.Reset()
	for _, part := range parts {
		_, _ = l.hash.WriteString(strings.TrimRight(part, ". ") + "/") // it never fails
		if l.places[l.hash.Sum64()] {
			return 0, errors.New("would be written through a link")
		}
	}
	return l.hash.Sum64(), nil
}
