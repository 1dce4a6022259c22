package store

import (
	"context"
	"database/sql"
	"time"
)

// sessionTables is part of schema 2.
var sessionTables = []string{
	`CREATE TABLE sessions (
		id TEXT PRIMARY KEY, owner TEXT NOT NULL, entry TEXT NOT NULL, claims TEXT NOT NULL,
		created_at BIGINT NOT NULL, expires_at BIGINT NOT NULL)`,
	`CREATE INDEX sessions_owner ON sessions (owner, created_at)`,
	`CREATE INDEX sessions_expiry ON sessions (expires_at)`,
}

// maxSessionsPerOwner bounds the table. A further sign-in ends the owner's oldest.
const maxSessionsPerOwner = 100

// Session is a sign-in to the console. The secret in its cookie is never stored.
type Session struct {
	// Hash is the hash of the secret, and Owner a hash that all sessions of one person share.
	Hash, Owner string
	// Entry and Claims are the issuer entry and the verified claims of the person. Both are empty for the admin token.
	Entry            string
	Claims           []byte
	Created, Expires time.Time
}

// AddSession stores session.
func (s *Store) AddSession(ctx context.Context, session Session) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `DELETE FROM sessions WHERE owner = $1 AND id NOT IN
			(SELECT id FROM sessions WHERE owner = $1 ORDER BY created_at DESC LIMIT $2)`, session.Owner, maxSessionsPerOwner-1)
		if err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `INSERT INTO sessions (id, owner, entry, claims, created_at, expires_at) VALUES ($1, $2, $3, $4, $5, $6)`,
			session.Hash, session.Owner, session.Entry, string(session.Claims), session.Created.UnixMilli(), session.Expires.UnixMilli())
		return err
	})
}

// Session returns the live session with the hash, or [ErrNotFound].
func (s *Store) Session(ctx context.Context, hash string) (Session, error) {
	return one(list(ctx, s, scanSession, selectSessions+`WHERE id = $1 AND expires_at > $2`, hash, time.Now().UnixMilli()))
}

// Sessions returns up to limit sessions whose hashes come after the given one, in the order of their hashes.
func (s *Store) Sessions(ctx context.Context, after string, limit int) ([]Session, error) {
	return list(ctx, s, scanSession, selectSessions+`WHERE id > $1 ORDER BY id LIMIT $2`, after, limit)
}

const selectSessions = `SELECT id, owner, entry, claims, created_at, expires_at FROM sessions `

func scanSession(rows *sql.Rows) (Session, error) {
	var session Session
	var created, expires int64
	err := rows.Scan(&session.Hash, &session.Owner, &session.Entry, &session.Claims, &created, &expires)
	session.Created, session.Expires = time.UnixMilli(created).UTC(), time.UnixMilli(expires).UTC()
	return session, err
}

// EndSession removes the session with the hash, if there is one.
func (s *Store) EndSession(ctx context.Context, hash string) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		return changed(ctx, tx, nil, `DELETE FROM sessions WHERE id = $1`, hash)
	})
}
