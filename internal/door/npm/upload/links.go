package upload

import (
	"errors"
	"fmt"
	"hash/maphash"
	"strings"

	"golang.org/x/text/unicode/norm"
)

const maxLinks = 10_000

// links holds the places of an archive's links so far. Where a link leads does
// not matter as long as no later entry is written through it, as Yarn would.
type links struct {
	hash   maphash.Hash
	places map[uint64]bool
}

// admit notes e if it is a link, and refuses it if it is at or below one. Its error continues a sentence.
func (l *links) admit(e entry) error {
	if !e.link && len(l.places) == 0 {
		return nil
	}
	// Some file systems ignore case, the form of an accent, and dots and spaces at the end.
	parts := strings.Split(strings.ToLower(strings.ToUpper(norm.NFD.String(withSlashes(e.name())))), "/")
	if parts[0] == "." {
		return errors.New("starts with ./, which an archive with links may not")
	}
	parts[0] = "" // clients drop the first folder
	l.hash.Reset()
	for _, part := range parts {
		_, _ = l.hash.WriteString(strings.TrimRight(part, ". ") + "/") // it never fails
		if l.places[l.hash.Sum64()] {
			return errors.New("would be written through a link")
		}
	}
	if !e.link {
		return nil
	}
	if len(l.places) == maxLinks {
		return TooLargeError(fmt.Sprintf("is a link beyond the limit of %d", maxLinks))
	}
	l.places[l.hash.Sum64()] = true
	return nil
}
