package history

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/claimgate/claimgate/internal/audit"
)

// ErrFilter marks a mistake in a [Filter].
var ErrFilter = errors.New("bad filter")

const (
	defaultLimit = 100
	maxLimit     = 1000
	// maxWord is the length of a search, and how much of each field it looks through.
	maxWord = 256
)

// Filter selects records. The zero Filter selects all.
type Filter struct {
	Since, Until time.Time
	Outcome      audit.Outcome
	// Door, Username and Repository must match exactly.
	Door, Username, Repository string
	// Search is a part, in any letter case, of the request id, username, subject, action, repository, reference, client address or key id.
	Search string
	// After is a [Page.Next].
	After string
	// Limit is the size of a page: 100 if it is zero.
	Limit int
}

var filterKeys = []string{"since", "until", "outcome", "door", "username", "repository", "q", "after", "limit"}

// ParseFilter reads a query string. A key that it does not know is an error, lest a misspelt filter select everything.
func ParseFilter(query url.Values) (Filter, error) {
	for _, key := range slices.Sorted(maps.Keys(query)) {
		if !slices.Contains(filterKeys, key) || len(query[key]) > 1 {
			return Filter{}, fmt.Errorf("%w: %.40q is unknown or repeated; the filters are %s", ErrFilter, key, strings.Join(filterKeys, ", "))
		}
	}
	f := Filter{
		Outcome: audit.Outcome(strings.ToLower(query.Get("outcome"))), Door: query.Get("door"), Username: query.Get("username"),
		Repository: query.Get("repository"), Search: query.Get("q"), After: query.Get("after"),
	}
	var err error
	if f.Since, err = parseTime(query, "since"); err != nil {
		return f, err
	}
	if f.Until, err = parseTime(query, "until"); err != nil {
		return f, err
	}
	if text := query.Get("limit"); text != "" {
		if f.Limit, err = strconv.Atoi(text); err != nil || f.Limit == 0 {
			f.Limit = -1
		}
	}
	return f, f.check()
}

func (f Filter) check() error {
	switch {
	case f.Outcome != "" && !slices.Contains(audit.Outcomes, f.Outcome):
		return fmt.Errorf("%w: outcome must be one of %q", ErrFilter, audit.Outcomes)
	case f.Limit < 0 || f.Limit > maxLimit:
		return fmt.Errorf("%w: limit must be from 1 to %d", ErrFilter, maxLimit)
	case utf8.RuneCountInString(f.Search) > maxWord:
		return fmt.Errorf("%w: the search is longer than the limit of %d characters", ErrFilter, maxWord)
	}
	return nil
}

// parseTime takes an age, such as 90m or 7d, a date in UTC, or a time in RFC 3339.
func parseTime(query url.Values, key string) (time.Time, error) {
	text := query.Get(key)
	if text == "" {
		return time.Time{}, nil
	}
	if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		return time.Now().Add(-age), nil
	}
	if number, ok := strings.CutSuffix(text, "d"); ok {
		if days, err := strconv.ParseUint(number, 10, 16); err == nil {
			return time.Now().UTC().AddDate(0, 0, -int(days)), nil
		}
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("%w: %s must be an age such as 90m, 24h or 7d, or a time such as 2026-03-04T10:00:00Z", ErrFilter, key)
}
