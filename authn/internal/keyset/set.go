// Package keyset keeps the signing keys of one issuer current. Fetches run on
// their own, so no caller can cancel one, and readers never take a lock.
package keyset

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

const (
	fetchTimeout = 10 * time.Second
	// hedgeAfter is the age at which a fetch gets a rival, so that a hung
	// connection cannot hide the issuer's return for all of fetchTimeout.
	hedgeAfter = 5 * time.Second
	// RetryAfter is the pause between attempts during an outage.
	RetryAfter = 3 * time.Second
	// Tokens may cause demandBurst fetches at once and then one per demandEvery.
	demandEvery = time.Second
	demandBurst = 2
)

// Snapshot is the state of a Set after a fetch. It never changes.
type Snapshot struct {
	Keys    []*Key
	Skipped []string
	// Fetched is the time of the latest success, and Err the failure since then.
	Fetched time.Time
	Err     error

	until    time.Time
	location *location
	serial   uint64
}

// Tried reports whether any fetch has ended.
func (s *Snapshot) Tried() bool { return s.serial > 0 }

// Usable reports whether the keys are recent enough to verify tokens.
func (s *Snapshot) Usable(now time.Time) bool { return now.Before(s.until) }

// Holds reports whether key may still verify tokens.
func (s *Snapshot) Holds(key *Key, now time.Time) bool {
	return s.Usable(now) && slices.Contains(s.Keys, key)
}

// Offers reports whether a usable key fits a token's header.
func (s *Snapshot) Offers(kid, alg string, now time.Time) bool {
	return s.Usable(now) && slices.ContainsFunc(s.Keys, func(k *Key) bool { return k.Fits(kid, alg) })
}

// Flight is a running fetch.
type Flight struct {
	Started time.Time
	Done    chan struct{}
}

// Set holds the keys of one Source. It does nothing until its first Demand.
type Set struct {
	source  Source
	observe func(*Snapshot)
	demand  *rate.Limiter
	current atomic.Pointer[Snapshot]

	mu     sync.Mutex
	users  int
	serial uint64
	flight *Flight
	timer  *time.Timer
}

// New returns an idle set. observe is told the result of every fetch.
func New(source Source, observe func(*Snapshot)) *Set {
	s := &Set{source: source, observe: observe, demand: rate.NewLimiter(rate.Every(demandEvery), demandBurst)}
	s.current.Store(&Snapshot{})
	return s
}

// Snapshot returns the current state.
func (s *Set) Snapshot() *Snapshot { return s.current.Load() }

// Retain adds a user. Keys refresh in the background while there is one.
func (s *Set) Retain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users++
}

// Release undoes one Retain.
func (s *Set) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users == 0 && s.timer != nil {
		s.timer.Stop()
	}
}

// Demand returns the running fetch, or starts one. It returns nil if the rate limit allows none.
func (s *Set) Demand() *Flight {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The very first fetch is free, so that it cannot use up the share of a rotation.
	if s.flight == nil && (s.serial == 0 || s.demand.Allow()) {
		s.start(s.Snapshot().location)
	}
	return s.flight
}

func (s *Set) refresh() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users > 0 {
		s.start(nil)
	}
}

// start launches a fetch. The caller holds mu.
func (s *Set) start(known *location) {
	s.serial++
	s.flight = &Flight{Started: time.Now(), Done: make(chan struct{})}
	s.schedule(hedgeAfter)
	go s.run(s.flight, s.serial, known)
}

func (s *Set) schedule(after time.Duration) {
	if s.timer != nil {
		s.timer.Stop()
	}
	if s.users > 0 {
		s.timer = time.AfterFunc(after, s.refresh)
	}
}

func (s *Set) run(flight *Flight, serial uint64, known *location) {
	defer close(flight.Done)
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	next := &Snapshot{serial: serial}
	var data []byte
	if data, next.location, next.Err = s.source.download(ctx, known); next.Err == nil {
		next.Keys, next.Skipped, next.Err = Parse(data)
	}
	if errors.Is(next.Err, context.DeadlineExceeded) {
		next.Err = fmt.Errorf("no answer within the limit of %s: %w", fetchTimeout, next.Err)
	}
	s.publish(flight, next)
	s.observe(next)
}

func (s *Set) publish(flight *Flight, next *Snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	previous, wait := s.Snapshot(), s.source.Refresh
	if next.Err != nil {
		next.Keys, next.Fetched, next.until, next.location = previous.Keys, previous.Fetched, previous.until, nil
		wait = min(wait, RetryAfter)
	} else {
		next.Fetched = time.Now()
		next.until = next.Fetched.Add(s.source.Refresh + s.source.Grace)
		for i, key := range next.Keys {
			if same := slices.IndexFunc(previous.Keys, key.equal); same >= 0 {
				next.Keys[i] = previous.Keys[same]
			}
		}
	}
	if next.serial > previous.serial {
		s.current.Store(next)
	}
	if s.flight == flight {
		s.flight = nil
		s.schedule(wait)
	}
}
