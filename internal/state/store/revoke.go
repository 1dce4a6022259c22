package store

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// KeyHolder selects keys by their username, by the id of the issuer entry that accepted their token, or by both.
type KeyHolder struct{ Username, Entry string }

// heldBy matches $1 and $2 as a KeyHolder. The username of a key from a trust policy has no letter case, as in the policy.
const heldBy = `($1 = '' OR username = $1 OR kind <> 'identity' AND lower(username) = lower($1)) AND ($2 = '' OR entry = $2)`

// KeysOf is [Store.Keys] for the keys of holder. The zero holder has all keys.
func (s *Store) KeysOf(ctx context.Context, holder KeyHolder, after string, limit int) ([]Key, error) {
	return list(ctx, s, scanKey, selectKeys+`WHERE `+heldBy+` AND id > $3 AND expires_at > $4 ORDER BY id LIMIT $5`,
		holder.Username, holder.Entry, after, time.Now().UnixMilli(), limit)
}

// RevokeAll ends every live key of holder in one step, and returns how many there were.
func (s *Store) RevokeAll(ctx context.Context, holder KeyHolder) (count int64, err error) {
	if holder == (KeyHolder{}) {
		return 0, errors.New("no holder of keys is named")
	}
	err = s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, `DELETE FROM api_keys WHERE `+heldBy+` AND expires_at > $3`, holder.Username, holder.Entry, time.Now().UnixMilli())
		if err == nil {
			count, err = result.RowsAffected()
		}
		return err
	})
	return count, err
}
