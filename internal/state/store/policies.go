package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"

	"github.com/claimgate/claimgate/internal/state/trust"
)

// AddPolicy stores p, which has its id and creation time.
func (s *Store) AddPolicy(ctx context.Context, p trust.Policy) error {
	document, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO trust_policies (id, username, document, created_at) VALUES ($1, $2, $3, $4)`,
			p.ID, trust.Fold(p.Username), string(document), p.Created.UnixMilli())
		return err
	})
}

// Policies returns the policies of username in any letter case, or all if it is empty, oldest first.
func (s *Store) Policies(ctx context.Context, username string) ([]trust.Policy, error) {
	if username == "" {
		return list(ctx, s, scanDocument[trust.Policy], `SELECT document FROM trust_policies ORDER BY created_at, id`)
	}
	return list(ctx, s, scanDocument[trust.Policy], `SELECT document FROM trust_policies WHERE username = $1 ORDER BY created_at, id`, trust.Fold(username))
}

// Policy returns the policy with the id, or [ErrNotFound].
func (s *Store) Policy(ctx context.Context, id string) (trust.Policy, error) {
	return one(list(ctx, s, scanDocument[trust.Policy], `SELECT document FROM trust_policies WHERE id = $1`, id))
}

// DeletePolicy removes a policy and its keys, or returns [ErrNotFound].
func (s *Store) DeletePolicy(ctx context.Context, id string) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		return changed(ctx, tx, ErrNotFound, `DELETE FROM trust_policies WHERE id = $1`, id)
	})
}

func scanDocument[T any](rows *sql.Rows) (value T, err error) {
	var document []byte
	if err := rows.Scan(&document); err != nil {
		return value, err
	}
	if err := json.Unmarshal(document, &value); err != nil {
		return value, fmt.Errorf("a stored document is damaged: %w", err)
	}
	return value, nil
}

// trustTables is part of schema 2.
var trustTables []string
