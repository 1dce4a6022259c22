package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// SQLite returns the store in the file at path, which is made on first use.
func SQLite(path string) (*Store, error) {
	// FULL makes a commit survive a power cut as well as a crash.
	options := "_txlock=immediate&_pragma=busy_timeout(4000)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)"
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", OmitHost: true, Path: filepath.ToSlash(path), RawQuery: options}).String())
	if err != nil {
		return nil, err
	}
	return newStore(db, path), nil
}

// prepareFile makes the file if need be and puts it in WAL mode, which the file remembers.
//
// The switch turns a read lock into a write lock, and there SQLite ignores
// busy_timeout, lest two readers wait for each other. So the waiting is ours.
// Every other write takes its lock at once (_txlock=immediate), and SQLite waits.
func (s *Store) prepareFile(ctx context.Context) error {
	if err := createPrivate(s.path); err != nil {
		return err
	}
	for {
		_, err := s.db.ExecContext(ctx, `PRAGMA journal_mode = WAL`)
		if !isBusy(err) {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", err, ctx.Err())
		}
	}
}

func isBusy(err error) bool {
	const primaryCode = 0xff // the higher bits only refine it
	var failure *sqlite.Error
	return errors.As(err, &failure) && failure.Code()&primaryCode == sqlite3.SQLITE_BUSY
}

// createPrivate sets the mode before SQLite would choose one. SQLite gives its side files the same.
func createPrivate(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}
