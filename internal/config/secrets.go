package config

import (
	"reflect"
	"strings"

	"github.com/claimgate/claimgate/internal/config/textfile"
)

// Secrets remembers what the files that a configuration names last held, so that
// one file that has gone bad does not keep the others from rotating. A nil
// Secrets remembers nothing. It is for building, and not safe for concurrent use.
type Secrets struct {
	good map[secretKey]any
	// Stale, if set, lets a bad file keep its last good content, and is told of the error.
	Stale func(error)
}

type secretKey struct {
	kind  reflect.Type
	paths string
}

// ReadFiles returns what read makes of the files at paths, which rotate together.
func ReadFiles[T any](s *Secrets, read func() (T, error), paths ...string) (T, error) {
	value, err := read()
	if s == nil {
		return value, err
	}
	key := secretKey{reflect.TypeFor[T](), strings.Join(paths, "\x00")}
	if err == nil {
		if s.good == nil {
			s.good = map[secretKey]any{}
		}
		s.good[key] = value
	} else if last, ok := s.good[key].(T); ok && s.Stale != nil {
		s.Stale(err)
		return last, nil
	}
	return value, err
}

// ReadFile is [ReadFiles] for a function of one path.
func ReadFile[T any](s *Secrets, read func(string) (T, error), path string) (T, error) {
	return ReadFiles(s, func() (T, error) { return read(path) }, path)
}

// Line returns the secret in a file of one line.
func (s *Secrets) Line(path string) (string, error) { return ReadFile(s, textfile.Secret, path) }
