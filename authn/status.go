package authn

import (
	"context"
	"errors"
	"time"

	"github.com/claimgate/claimgate/authn/internal/fetch"
	"github.com/claimgate/claimgate/authn/internal/keyset"
)

// Fetch is the result of one attempt to get an issuer's keys.
type Fetch struct {
	Issuer string
	// Err is nil on success. Refused says that the address guard caused it.
	Err     error
	Refused bool
	// Skipped describes the published keys that cannot be used.
	Skipped []string
}

func fetchObserver(issuer string, report func(Fetch)) func(*keyset.Snapshot) {
	return func(s *keyset.Snapshot) {
		if report != nil {
			report(Fetch{Issuer: issuer, Err: s.Err, Refused: errors.Is(s.Err, fetch.ErrRefused), Skipped: s.Skipped})
		}
	}
}

// Status is a moment's view of an [Authenticator].
type Status struct {
	Entries                []EntryStatus
	CacheHits, CacheMisses uint64
}

// EntryStatus describes the keys of one issuer entry.
type EntryStatus struct {
	Name, Issuer string
	// State is "idle" before the first fetch ends, "ready", "stale" while known
	// keys serve through an outage, or "down".
	State string
	Keys  int
	// Fetched is the time of the latest success, and Err the failure since then.
	Fetched time.Time
	Err     error
}

// Status reports on every entry, in the order of the configuration.
func (a *Authenticator) Status() Status {
	status := Status{CacheHits: a.cache.hits.Load(), CacheMisses: a.cache.misses.Load()}
	for _, e := range a.entries {
		keys, state := e.keys.Snapshot(), "ready"
		switch {
		case !keys.Tried():
			state = "idle"
		case !keys.Usable(time.Now()):
			state = "down"
		case keys.Err != nil:
			state = "stale"
		}
		status.Entries = append(status.Entries, EntryStatus{
			Name: e.name, Issuer: e.source.Issuer, State: state, Keys: len(keys.Keys), Fetched: keys.Fetched, Err: keys.Err,
		})
	}
	return status
}

// FetchKeys starts every entry without waiting for its first token, and
// returns when the fetches or ctx end. [Authenticator.Status] has the results.
func (a *Authenticator) FetchKeys(ctx context.Context) {
	var flights []*keyset.Flight
	for _, set := range a.sets {
		if flight := set.Demand(); flight != nil {
			flights = append(flights, flight)
		}
	}
	for _, flight := range flights {
		select {
		case <-flight.Done:
		case <-ctx.Done():
		}
	}
}
