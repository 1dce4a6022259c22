package store_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
)

func onBoth(t *testing.T, test func(*testing.T, database.Database)) {
	for _, engine := range database.Engines {
		t.Run(engine, func(t *testing.T) { test(t, database.New(t, engine)) })
	}
}

func purchase(id string, at time.Time) store.Purchase {
	p := store.Purchase{TokenID: id, TokenForgotten: at.Add(time.Hour), Throttle: "user"}
	p.Key = store.Key{ID: id, Hash: "hash-" + id, Kind: "k", Username: "u", Entry: "e", Claims: []byte(`{"a":"\u0000"}`), Created: at, Expires: at.Add(time.Minute)}
	return p
}

func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

func TestATokenBuysOneKeyAcrossReplicas(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		replicas := []*store.Store{db.Open(), db.Open()} // they also race to migrate
		var won atomic.Int32
		var buyers sync.WaitGroup
		for i := range 20 {
			buyers.Go(func() {
				p := purchase(fmt.Sprint(i), now())
				p.TokenID = "same"
				if err := replicas[i%2].Buy(t.Context(), p); err == nil {
					won.Add(1)
				} else if !errors.Is(err, store.ErrReplay) {
					t.Error(err)
				}
			})
		}
		buyers.Wait()
		Equal(t, "winners", won.Load(), 1)
		Equal(t, "keys", len(Must(replicas[0].Keys(t.Context(), "", 100))), 1)
	})
}

func TestFirstUseWaitsForAnotherProcessMakingTheFile(t *testing.T) {
	db := database.New(t, "sqlite")
	other := Must(db.SQL.Begin())
	Must(other.Exec(`CREATE TABLE holds_the_lock (a TEXT)`))
	s := db.Open()

	impatient, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	Equal(t, "it waited until its deadline", errors.Is(s.Prepare(impatient), context.DeadlineExceeded), true)

	time.AfterFunc(50*time.Millisecond, func() { _ = other.Rollback() })
	OK(t, s.Prepare(t.Context()))
	var mode string
	OK(t, db.SQL.QueryRow(`SELECT journal_mode FROM pragma_journal_mode, schema_version`).Scan(&mode))
	Equal(t, "journal mode", mode, "wal")
}

func TestRefusedPurchaseLeavesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		s, start := db.Open(), now()
		buy := func(id string, after time.Duration, policy string) error {
			p := purchase(id, start.Add(after))
			p.Interval, p.Policy = 30*time.Second, policy
			return s.Buy(t.Context(), p)
		}
		Equal(t, "without its policy", buy("a", 0, "gone"), store.ErrNotFound)
		OK(t, buy("a", 0, ""))
		Equal[error](t, "too soon", buy("b", 10*time.Second, ""), &store.ThrottledError{Wait: 20 * time.Second})
		OK(t, buy("b", 30*time.Second, ""))
		Equal(t, "the stored key", Must(s.Key(t.Context(), "hash-a")), purchase("a", start).Key)
	})
}

func TestSweep(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		s, start := db.Open(), now()
		OK(t, s.Buy(t.Context(), purchase("a", start)))
		for after, want := range [][3]int{{1, 1, 1}, {0, 1, 1}, {0, 0, 1}, {0, 0, 0}} {
			OK(t, s.Sweep(t.Context(), start.Add([]time.Duration{0, 2 * time.Minute, 2 * time.Hour, 91 * 24 * time.Hour}[after])))
			var got [3]int
			OK(t, db.SQL.QueryRow(`SELECT (SELECT COUNT(*) FROM api_keys), (SELECT COUNT(*) FROM used_tokens), (SELECT COUNT(*) FROM exchanges)`).Scan(&got[0], &got[1], &got[2]))
			Equal(t, "keys, used tokens and exchanges", got, want)
		}
	})
}

func TestNewerSchemaIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		OK(t, db.Open().Prepare(t.Context()))
		Must(db.SQL.Exec(`INSERT INTO schema_version (version) VALUES (99)`))
		_, err := db.Open().Policies(t.Context(), "")
		Equal(t, "refused", errors.Is(err, store.ErrNewerSchema), true)
	})
}

func TestFailedMigrationLeavesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		Must(db.SQL.Exec(`CREATE TABLE exchanges (in_the_way TEXT)`))
		s := db.Open()
		ErrorWith(t, s.Prepare(t.Context()), "migrating to schema version 1")
		Must(db.SQL.Exec(`DROP TABLE exchanges`))
		OK(t, s.Prepare(t.Context())) // it would trip over any table that the first try had left
	})
}

func identity(t *testing.T, jti string, expiry time.Time) authn.Identity {
	tokens := Must(authn.New(authn.Config{OIDC: []authn.Issuer{{Name: "n", Issuer: "https://i.test", JWKSURL: "https://k.test", Audiences: []string{"a"}}}}))
	defer tokens.Close()
	return Must(tokens.InsecureAssume(t.Context(), authn.Assumption{Claims: []byte(`{"iss":"https://i.test","aud":"a","sub":"s","jti":"` + jti + `"}`), Expiry: expiry}))
}

func TestUsedTokenIsRememberedPastItsExpiry(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		s, expiry := db.Open(), now().Add(time.Minute)
		mintAfterSweep := func(late time.Duration) error {
			OK(t, s.Sweep(t.Context(), expiry.Add(late)))
			_, _, err := apikey.Mint(t.Context(), s, apikey.Order{Identity: identity(t, "j", expiry), Lifetime: time.Minute})
			return err
		}
		OK(t, mintAfterSweep(0))
		Equal(t, "past any clock skew", mintAfterSweep(2*time.Hour), store.ErrReplay)
		OK(t, mintAfterSweep(25*time.Hour))
	})
}

func TestThrottleKnowsUsersAsPoliciesDo(t *testing.T) {
	s := database.New(t, "sqlite").Open()
	throttled := func(username string) bool {
		_, _, err := apikey.Mint(t.Context(), s, apikey.Order{Identity: identity(t, username, now()), Username: username, Interval: time.Hour})
		_, tooSoon := errors.AsType[*store.ThrottledError](err)
		Equal(t, username+": no other error", err == nil || tooSoon, true)
		return tooSoon
	}
	Equal(t, "throttled", []bool{throttled("émile"), throttled("éMILE"), throttled("Émile")}, []bool{false, true, false})
}

// Keys and used tokens from earlier releases are found again by these values.
func TestStoredDerivationsNeverChange(t *testing.T) {
	id, db := identity(t, "j", time.Time{}), database.New(t, "sqlite")
	_, key, err := apikey.Mint(t.Context(), db.Open(), apikey.Order{Identity: id, Lifetime: time.Minute})
	OK(t, err)
	var used string
	OK(t, db.SQL.QueryRow(`SELECT id FROM used_tokens`).Scan(&used))
	Equal(t, "entry", key.Entry, "f51f548e33c2febd9abe2ac6671d47d4")
	Equal(t, "used token", used, "07ca2fedb5af5e4a293e81dd85184986a0bd50d0616876b6efc39253be06c0c0")
}

// Each file in testdata is a database as a release wrote it. None may ever be edited.
func TestReleasedVersionsOpen(t *testing.T) {
	dumps := Must(filepath.Glob("testdata/v*.sql"))
	Equal(t, "there are dumps", len(dumps) > 0, true)
	for _, dump := range dumps {
		onBoth(t, func(t *testing.T, db database.Database) {
			for statement := range strings.SplitSeq(strings.TrimSuffix(Read(t, dump), ";\n"), ";\n") {
				Must(db.SQL.Exec(statement))
			}
			s := db.Open()
			policies := Must(s.Policies(t.Context(), "ALICE"))
			Equal(t, "policy", policies, []trust.Policy{{
				ID: "01", Username: "Alice", Ecosystem: trust.NuGet, Provider: "github", Issuer: "https://issuer.test", Owner: "acme", OwnerID: "1001", Repository: "widget", RepositoryID: "2002",
				Branch: "main", Tag: "v*", Environment: "prod", Workflow: "w.yml", ReusableWorkflow: "r.yml", AllowEvents: []string{"workflow_run"}, Condition: "true",
				Packages: []string{"Acme.*"}, Actions: []string{"push"}, Created: time.Unix(1, 0).UTC(),
			}})
			key := Must(apikey.Find(t.Context(), s, "cgk_"+strings.Repeat("0", 64)))
			Equal(t, "key", []string{key.ID, key.Kind, key.Policy, key.Username, key.Entry, string(key.Claims)}, []string{"02", "nuget", "01", "Alice", "entry", `{"sub":"s"}`})
			Equal(t, "used token", s.Buy(t.Context(), purchase("used", now())), store.ErrReplay)
			OK(t, s.DeletePolicy(t.Context(), "01"))
			Equal(t, "keys after their policy", len(Must(s.Keys(t.Context(), "", 10))), 0)
			Equal(t, "exchange", Must(s.Exchanges(t.Context(), "", 10))[0].Run, map[string]string{"run_id": "4004"})
		})
	}
}
