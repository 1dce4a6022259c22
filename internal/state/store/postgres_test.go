package store_test

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/claimgate/claimgate/internal/state/store"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func TestAnyTextComesBackAsItWas(t *testing.T) {
	texts := []string{"a", "a\x00", "a\x00b", "a\xff", "a\xfe", "a\xc3", "a\uFFFD", "a\uFDD0", "a\uFDD000", "a\uFDD0ff", "\xed\xa0\x80é"}
	onBoth(t, func(t *testing.T, db database.Database) {
		s := db.Open()
		for _, text := range texts {
			_, err := s.Key(t.Context(), "hash-"+text)
			Equal(t, fmt.Sprintf("%q before its purchase", text), err, store.ErrNotFound)
			p := purchase(text, now())
			p.Username, p.Scope, p.Claims = text, text, []byte(text)
			OK(t, s.Buy(t.Context(), p))
			Equal(t, "key", Must(s.Key(t.Context(), p.Hash)), p.Key)
		}
	})
}

// pgbouncer returns the URL of an empty database behind a pool of two connections in transaction mode.
func pgbouncer(t *testing.T) string {
	program, target := Program(t, "pgbouncer"), Must(url.Parse(database.Postgres(t)))
	address := e2e.FreeAddress()
	host, port, _ := net.SplitHostPort(address)
	dir := t.TempDir()
	OK(t, os.Chmod(filepath.Dir(dir), 0o755))
	args := []string{program, Write(t, dir, "pgbouncer.ini", fmt.Sprintf(`[databases]
* = host=%s port=%s user=%s
[pgbouncer]
listen_addr = %s
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 2
`, target.Hostname(), target.Port(), target.User.Username(), host, port))}
	if os.Getuid() == 0 {
		args = append(args, "--user", "nobody") // it refuses to run as root
	}
	e2e.Command{Args: args}.Start(t).AwaitPort(t, address)
	target.Host = address
	return target.String()
}

func TestBehindPgBouncer(t *testing.T) {
	address := pgbouncer(t)
	replicas := []*store.Store{Must(store.PostgreSQL(address)), Must(store.PostgreSQL(address))}
	defer func() { _ = replicas[0].Close() }()
	defer func() { _ = replicas[1].Close() }()

	// More locks are held at once than either pool has connections.
	var locked, buyers sync.WaitGroup
	locked.Add(40)
	for i := range 40 {
		buyers.Go(func() {
			s, id := replicas[i%2], fmt.Sprint(i)
			held, unlock, err := s.Lock(t.Context(), id)
			locked.Done()
			if err == nil {
				defer unlock()
				locked.Wait()
				err = s.Buy(held, purchase(id, now()))
			}
			if err == nil {
				_, err = s.Key(held, "hash-"+id)
			}
			Equal(t, "error", err, nil)
		})
	}
	buyers.Wait()
	Equal(t, "keys", len(Must(replicas[0].Keys(t.Context(), "", 100))), 40)
	contend(t, replicas...)
}
