package history_test

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/state/history"
	"github.com/claimgate/claimgate/internal/state/store"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
	"github.com/claimgate/claimgate/internal/testkit/historytest"
)

const week = 7 * 24 * time.Hour

type replica struct {
	*history.History
	metrics *prometheus.Registry
	t       testing.TB
}

func newReplica(t testing.TB, db *store.Store) replica {
	r := replica{metrics: prometheus.NewRegistry(), t: t}
	r.History = history.New(db, zerolog.Nop(), r.metrics)
	t.Cleanup(r.Close)
	r.Configure(history.Settings{Enabled: true, Retention: week})
	return r
}

func (r replica) settle() { r.CatchUp(r.t.Context(), time.Minute) }

func (r replica) all(f history.Filter) (lines []audit.Line) {
	r.settle()
	for line, err := range r.All(r.t.Context(), f) {
		OK(r.t, err)
		lines = append(lines, line)
	}
	return lines
}

func (r replica) lost(cause string) int {
	for _, metric := range Must(r.metrics.Gather())[0].GetMetric() {
		if metric.GetLabel()[0].GetValue() == cause {
			return int(metric.GetCounter().GetValue())
		}
	}
	return -1
}

func onBoth(t *testing.T, test func(*testing.T, database.Database)) {
	for _, engine := range database.Engines {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			test(t, database.New(t, engine))
		})
	}
}

func identity(t testing.TB, name string) authn.Identity {
	tokens := Must(authn.New(authn.Config{Offline: true, OIDC: []authn.Issuer{
		{Issuer: historytest.Issuer, Audiences: []string{"a"}, ClaimMapping: celmap.Config{Username: "claims.sub"}},
	}}))
	defer tokens.Close()
	return Must(tokens.InsecureAssume(t.Context(), authn.Assumption{Claims: []byte(JSON(map[string]string{"iss": historytest.Issuer, "aud": "a", "sub": name}))}))
}

// anHour is the start of a whole hour in the past.
var anHour = time.Now().UTC().Add(-2 * time.Hour).Truncate(time.Hour)

// decision returns the nth request, made n milliseconds into anHour.
func decision(n int, id authn.Identity, outcome audit.Outcome, repository string) audit.Decision {
	at := anHour.Add(time.Duration(n) * time.Millisecond)
	return audit.Decision{Door: "registry", Time: at, Config: "c", Request: audit.Request{ID: fmt.Sprintf("%016x", n)}, Record: audit.Record{
		Outcome: outcome, Identity: id, Action: "read", Repository: repository,
		Asked: &audit.Question{Request: accesscontrol.Request{Action: accesscontrol.Read, Repository: repository, Time: at}},
	}}
}

func TestOnlyRepeatsOfAnAllowedDecisionAreFolded(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		one, other, alice := newReplica(t, db.Open()), newReplica(t, db.Open()), identity(t, "alice")
		for n := range 10 {
			one.Keep(decision(n, alice, audit.Allowed, "app"))
		}
		one.Keep(decision(10, identity(t, "alice"), audit.Allowed, "app"))
		one.settle()
		other.Keep(decision(11, identity(t, "alice"), audit.Allowed, "app"))

		fromElsewhere := decision(12, alice, audit.Allowed, "app")
		fromElsewhere.Asked.UserAgent = "another"
		for _, d := range []audit.Decision{
			fromElsewhere, decision(13, identity(t, "bob"), audit.Allowed, "app"), decision(14, alice, audit.Denied, "app"),
			decision(15, alice, audit.Denied, "app"), decision(3600_000, alice, audit.Allowed, "app"),
		} {
			other.Keep(d)
		}
		lines := other.all(history.Filter{})
		Equal(t, "records", len(lines), 6)
		folded := lines[len(lines)-1]
		Equal(t, "the fold", []any{folded.Count, folded.Time, folded.Last}, []any{int64(12), anHour, anHour.Add(11 * time.Millisecond)})
		Equal(t, "records that lasted beyond its start", len(one.all(history.Filter{Since: anHour.Add(5 * time.Millisecond)})), 6)
		Equal(t, "records after its end", len(one.all(history.Filter{Since: anHour.Add(12 * time.Millisecond)})), 5)
		Equal(t, "a refusal", Must(one.Request(t.Context(), "000000000000000f"))[0].Outcome, audit.Denied)

		for _, step := range []time.Duration{10 * time.Minute, time.Hour} {
			buckets := Must(one.Counts(t.Context(), anHour.Add(-step), anHour.Add(step), step))
			Equal(t, "buckets", buckets, []history.Bucket{
				{Start: anHour.Add(-step), Counts: map[audit.Outcome]int64{}},
				{Start: anHour, Counts: map[audit.Outcome]int64{audit.Allowed: 14, audit.Denied: 2}},
			})
		}
	})
}

func TestFiltersFindEachRecordOnce(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		s := db.Open()
		OK(t, s.Prepare(t.Context()))
		historytest.Fill(t, db.SQL, 10)
		h, odd := newReplica(t, s), "100%_\x00\\'\u202e"+strings.Repeat("é", 3000)
		h.Keep(decision(1, identity(t, odd), audit.Denied, odd))
		for _, c := range []struct {
			filter history.Filter
			want   int
		}{
			{history.Filter{Outcome: audit.Denied}, 1001},
			{history.Filter{Username: "user-7"}, 10},
			{history.Filter{Username: "user-7", Outcome: audit.Denied}, 0},
			{history.Filter{Repository: "team-70/app", Outcome: audit.Denied, Door: "registry"}, 10},
			{history.Filter{Search: "TEAM-77"}, 110},
			{history.Filter{Search: historytest.RequestID(0)}, 1},
			{history.Filter{Username: "user-7", Until: time.Now().Add(-5 * 24 * time.Hour)}, 2},
			{history.Filter{Username: odd, Repository: odd}, 1},
			{history.Filter{Search: "%_\x00\\'"}, 1},
			{history.Filter{Search: "user_7"}, 0},
			{history.Filter{Since: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}, 0},
		} {
			seen, lines := map[string]bool{}, h.all(c.filter)
			for i, line := range lines {
				seen[line.RequestID] = true
				Equal(t, "newest first", i > 0 && line.Time.After(lines[i-1].Time), false)
			}
			Equal(t, fmt.Sprintf("%.40v", c.filter), []int{len(lines), len(seen)}, []int{c.want, c.want})
		}
	})
}

func TestBadFilters(t *testing.T) {
	for query, want := range map[string]string{
		"outcome=refused": "outcome must be", "since=-1h": "since must be", "until=soon": "until must be", "limit=0": "1 to 1000", "limit=1001": "1 to 1000",
		"user=a": `"user" is unknown`, "door=a&door=b": "repeated", "q=" + strings.Repeat("x", 257): "256",
	} {
		_, err := history.ParseFilter(Must(url.ParseQuery(query)))
		ErrorWith(t, err, want)
		Equal(t, "its kind", errors.Is(err, history.ErrFilter), true)
	}
}

func TestStalledStoreAndFloodSpareVerifiedCallers(t *testing.T) {
	t.Parallel()
	db := database.New(t, "sqlite")
	s := db.Open()
	OK(t, s.Prepare(t.Context()))
	lock := Must(db.SQL.Begin())
	Must(lock.Exec(`DELETE FROM decisions`))
	h := newReplica(t, s)

	const flood = 20_000
	for n := range flood {
		d := decision(n, authn.Identity{}, audit.Rejected, "app")
		d.Request.Credential = "nonsense"
		h.Keep(d)
	}
	crowdedOut := h.lost("queue")
	Equal(t, "most of the flood is lost", crowdedOut > flood/2, true)
	h.Keep(decision(flood, identity(t, "alice"), audit.Denied, "app"))
	Equal(t, "losses since", h.lost("queue"), crowdedOut)
	Equal(t, "found while it waits", Must(h.Request(t.Context(), fmt.Sprintf("%016x", flood)))[0].Username, "alice")

	OK(t, lock.Rollback())
	Eventually(t, "each decision is kept or counted", func() bool { return len(h.all(history.Filter{}))+crowdedOut+h.lost("store") == flood+1 })
}

func TestDeadStoreLosesRecordsAndCountsThem(t *testing.T) {
	t.Parallel()
	s := Must(store.SQLite(Write(t, t.TempDir(), "file", "") + "/below"))
	defer s.Close() //nolint:errcheck // it never opened
	h, alice := newReplica(t, s), identity(t, "alice")
	for n := range 5 {
		h.Keep(decision(n, alice, audit.Allowed, "app"))
	}
	h.settle()
	Equal(t, "lost", h.lost("store"), 5)
}

func TestRowsAreBoundedByAgeAndByPool(t *testing.T) {
	onBoth(t, func(t *testing.T, db database.Database) {
		s := db.Open()
		h := newReplica(t, s)
		rows := func(table string) (n int) {
			OK(t, db.SQL.QueryRow(`SELECT COUNT(*) FROM `+table).Scan(&n))
			return n
		}
		h.Keep(decision(0, identity(t, "alice"), audit.Denied, "app"))
		for n := range 600 {
			h.Keep(decision(1+n, authn.Identity{}, audit.Rejected, "app"))
		}
		h.settle()
		var strangers int
		OK(t, db.SQL.QueryRow(`SELECT pool FROM decisions WHERE outcome = 'rejected' LIMIT 1`).Scan(&strangers))
		OK(t, s.TrimDecisions(t.Context(), strangers, 0, 1))
		lines := h.all(history.Filter{})
		Equal(t, "what is left", []any{len(lines), lines[0].RequestID, lines[1].Username}, []any{2, fmt.Sprintf("%016x", 600), "alice"})

		// Records expire even once the history is off.
		h.Configure(history.Settings{Retention: time.Minute, StoreInUse: true})
		Eventually(t, "all is deleted", func() bool { return rows("decisions")+rows("decision_documents")+rows("decision_counts") == 0 })
		_, err := h.Find(t.Context(), history.Filter{})
		Equal(t, "off", err, history.ErrOff)
	})
}

func TestLargeRecordsPushOutOnlyEachOther(t *testing.T) {
	t.Parallel()
	const limit = 50_000 / 256
	h := newReplica(t, database.New(t, "sqlite").Open())
	h.Keep(decision(0, authn.Identity{}, audit.Rejected, "app"))
	for n := range limit + 5 {
		large := decision(1+n, authn.Identity{}, audit.Rejected, "app")
		large.Details = map[string]string{"text": strings.Repeat("x ", 40<<10)}
		if h.Keep(large); n%10 == 0 {
			h.settle()
		}
	}
	h.settle()
	Equal(t, "lost", h.lost("queue")+h.lost("store"), 0)
	h.Configure(history.Settings{Enabled: true, Retention: week}) // which starts a sweep
	Eventually(t, "the oldest large ones are deleted", func() bool {
		_, err := h.Request(t.Context(), fmt.Sprintf("%016x", 5))
		return errors.Is(err, store.ErrNotFound)
	})
	lines := h.all(history.Filter{})
	Equal(t, "records, and the oldest", []any{len(lines), lines[len(lines)-1].RequestID}, []any{limit + 1, fmt.Sprintf("%016x", 0)})
	page := Must(h.Find(t.Context(), history.Filter{Limit: 1000}))
	Equal(t, "a page ends with the record that passes 8 MiB", len(page.Records) <= 1+(8<<20)/(80<<10), true)
}

func TestRegistryTokenWithoutSubjectIsAStrangers(t *testing.T) {
	t.Parallel()
	db, key := database.New(t, "sqlite"), NewRSAKey(2048)
	tokens := Must(authn.New(authn.Config{Cert: Write(t, t.TempDir(), "cert", key.CertPEM)}))
	defer tokens.Close()
	nobody := Must(tokens.Authenticate(t.Context(), key.Sign("", map[string]any{"exp": time.Now().Add(time.Hour).Unix(), "access": []string{}})))
	h := newReplica(t, db.Open())
	h.Keep(decision(0, authn.Identity{}, audit.Rejected, "app"))
	h.Keep(decision(1, nobody, audit.Allowed, "app"))
	h.Keep(decision(2, nobody, audit.Denied, "app"))
	h.settle()
	var rows, pools int
	OK(t, db.SQL.QueryRow(`SELECT COUNT(*), COUNT(DISTINCT pool) FROM decisions`).Scan(&rows, &pools))
	Equal(t, "rows and pools", []int{rows, pools}, []int{3, 1})
}
