// Package logging opens log destinations, and keeps credentials out of them.
package logging

import (
	"bytes"
	"errors"
	"io"
	"os"
	"regexp"
	"sync"
	"time"
)

const (
	// batchDelay is how long a batched line may wait for others to share its write.
	batchDelay = 5 * time.Millisecond
	batchBytes = 64 << 10
)

// Sink is a log destination that is safe for concurrent use. It removes
// whatever looks like a token or key: the last defence, for secrets that
// callers put where a name belongs.
type Sink struct {
	path    string
	batched bool

	mu      sync.Mutex
	out     io.Writer
	file    *os.File
	pending []byte
	timer   *time.Timer
}

// Open returns a sink for "stdout", "stderr" or a file, which is appended to.
// A batched sink writes up to 5 ms late, which spares a busy server most of its system calls.
func Open(destination string, batched bool) (*Sink, error) {
	s := &Sink{batched: batched}
	switch destination {
	case "stdout":
		s.out = os.Stdout
	case "stderr":
		s.out = os.Stderr
	default:
		s.path = destination
	}
	return s, s.Reopen()
}

// Reopen starts a new file after the old one was rotated away.
func (s *Sink) Reopen() error {
	if s.path == "" {
		return nil
	}
	file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.close()
	s.file, s.out = file, file
	return err
}

// Write takes one whole line.
func (s *Sink) Write(line []byte) (int, error) {
	safe := Redact(line)
	s.mu.Lock()
	defer s.mu.Unlock()
	first := len(s.pending) == 0
	s.pending = append(s.pending, safe...)
	switch {
	case !s.batched || len(s.pending) >= batchBytes:
		return len(line), s.flush()
	case first && s.timer == nil:
		s.timer = time.AfterFunc(batchDelay, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			_ = s.flush() // there is nowhere to report that the log is broken
		})
	case first:
		s.timer.Reset(batchDelay)
	}
	return len(line), nil
}

func (s *Sink) flush() error {
	if len(s.pending) == 0 {
		return nil
	}
	_, err := s.out.Write(s.pending)
	s.pending = s.pending[:0]
	return err
}

// Close writes what is pending.
func (s *Sink) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.close()
}

func (s *Sink) close() error {
	err := s.flush()
	if s.file != nil {
		err = errors.Join(err, s.file.Close())
	}
	return err
}

var (
	secretMarks = [][]byte{[]byte("eyJ"), []byte("cgk_"), []byte("ghs_"), []byte("oxide-token-")}
	secrets     = regexp.MustCompile(`(?:eyJ|cgk_|ghs_|oxide-token-)[A-Za-z0-9_.-]{16,}`)
)

// Redact replaces JWTs, claimgate's keys, and GitHub's and Oxide's tokens in text.
func Redact(text []byte) []byte {
	for _, mark := range secretMarks {
		if bytes.Contains(text, mark) {
			return secrets.ReplaceAll(text, []byte("[redacted]"))
		}
	}
	return text
}
