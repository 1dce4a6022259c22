package bench

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn/authntest"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/state/history"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/database"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
	"github.com/claimgate/claimgate/internal/testkit/historytest"
)

// BenchmarkHistoryRate compares a server whose history is on with one whose history is off.
func BenchmarkHistoryRate(b *testing.B) {
	issuer := authntest.NewIssuer(b)
	cfg := trusting(issuer)
	cfg.HTTP.AccessControl = &accesscontrol.Config{}
	off := serve(b, cfg)
	cfg.History.Enabled = true
	on, token := serve(b, cfg), issuer.Token("aud", shapes["kubernetes"])
	for _, c := range []struct {
		name, path, token string
		status            int
	}{
		{"allowed", "/v2/", token, 200},
		{"denied", "/v2/app/manifests/v1", token, 403},
		{"bad-tokens", "/v2/", issuer.Token("other", shapes["kubernetes"]), 401},
	} {
		b.Run(c.name, func(b *testing.B) {
			rate := func(s *e2e.Server) float64 {
				s.Do(b, "GET "+c.path, c.token, "").Want(b, c.status)
				out := e2e.Command{Args: []string{Program(b, "wrk"), "-t1", "-c16", "-d3s", "-H", "Authorization: Bearer " + c.token, s.URL + c.path}}.Run(b).Want(b, 0)
				awaitRest(b, s) // or writing what is left would slow the other server
				return Must(strconv.ParseFloat(regexp.MustCompile(`Requests/sec:\s+(\S+)`).FindStringSubmatch(out.Stdout)[1], 64))
			}
			var rates, ratios []float64
			for b.Loop() {
				with := rate(on)
				rates, ratios = append(rates, with), append(ratios, with/rate(off))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(rates), "req/s")
			b.ReportMetric(median(ratios), "ratio")
			b.ReportMetric(memory(b, on, "VmHWM"), "peak-MiB")
		})
	}
}

// awaitRest waits until the server has used no CPU for longer than the history waits between writes.
func awaitRest(b *testing.B, s *e2e.Server) {
	ticks := func() []string {
		const user, system = 13, 14
		return strings.Fields(Read(b, fmt.Sprintf("/proc/%d/stat", s.Pid)))[user : system+1]
	}
	Eventually(b, "the server rests", func() bool {
		before := ticks()
		time.Sleep(300 * time.Millisecond)
		return slices.Equal(ticks(), before)
	})
}

// BenchmarkHistoryPages puts each kind of question to a million records.
func BenchmarkHistoryPages(b *testing.B) {
	for _, engine := range database.Engines {
		b.Run(engine, func(b *testing.B) {
			db := database.New(b, engine)
			s := db.Open()
			OK(b, s.Prepare(b.Context()))
			historytest.Fill(b, db.SQL, 1000)
			h := history.New(s, zerolog.Nop(), prometheus.NewRegistry())
			defer h.Close()
			h.Configure(history.Settings{Enabled: true, Retention: 7 * 24 * time.Hour})
			for _, c := range []struct {
				name   string
				filter history.Filter
				found  bool
			}{
				{"newest", history.Filter{}, true},
				{"old", history.Filter{Until: time.Now().Add(-5 * 24 * time.Hour)}, true},
				{"outcome", history.Filter{Outcome: audit.Denied}, true},
				{"username", history.Filter{Username: "user-7"}, true},
				{"request-id", history.Filter{Search: historytest.RequestID(0)}, true},
				{"search", history.Filter{Search: "team-77"}, true},
				{"search-in-vain", history.Filter{Search: "nowhere"}, false},
				{"filters-in-vain", history.Filter{Outcome: audit.Allowed, Door: "npm"}, false},
			} {
				b.Run(c.name, func(b *testing.B) {
					for b.Loop() {
						Equal(b, "found", len(Must(h.Find(b.Context(), c.filter)).Records) > 0, c.found)
					}
				})
			}
			b.Run("chart", func(b *testing.B) {
				for b.Loop() {
					var denied int64
					for _, bucket := range Must(h.Counts(b.Context(), time.Now().Add(-7*24*time.Hour), time.Now(), 3*time.Hour)) {
						denied += bucket.Counts[audit.Denied]
					}
					Equal(b, "denied", denied, 100_000)
				}
			})
		})
	}
}

// BenchmarkReplay pipes a million records into the command. Each has a caller and a repository of its own, and changes.
func BenchmarkReplay(b *testing.B) {
	const records = 1_000_000
	issuer := authntest.NewIssuer(b)
	cfg := trusting(issuer)
	cfg.Log.AuditClaims, cfg.Log.Audit, cfg.HTTP.AccessControl = true, filepath.Join(b.TempDir(), "audit.log"), &accesscontrol.Config{}
	serve(b, cfg).Do(b, "GET /v2/serial/tags/list", issuer.Token("aud", shapes["github"], authntest.Claims{"sub": "serial"}), "").Want(b, 403)
	pieces := strings.Split(Read(b, cfg.Log.Audit), `serial"`)
	cfg.HTTP.AccessControl = new(teams(1000, "someone else"))
	cfg.HTTP.AccessControl.Repositories["*"] = accesscontrol.Repository{DefaultPolicy: []accesscontrol.Action{accesscontrol.Read}}
	config := Write(b, b.TempDir(), "config.json", JSON(cfg))
	for b.Loop() {
		var report strings.Builder
		cmd := exec.CommandContext(b.Context(), e2e.Binary(b), "replay", config, "--decisions", "-")
		cmd.Stdout, cmd.Stderr = &report, os.Stderr
		pipe := Must(cmd.StdinPipe())
		OK(b, cmd.Start())
		input := bufio.NewWriterSize(pipe, 64<<10)
		for n := range records {
			Must(input.WriteString(strings.Join(pieces, strconv.Itoa(n)+`"`)))
		}
		OK(b, input.Flush())
		b.ReportMetric(memory(b, &e2e.Server{Process: &e2e.Process{Process: cmd.Process}}, "VmHWM"), "peak-MiB")
		OK(b, pipe.Close())
		ErrorWith(b, cmd.Wait(), "exit status 1")
		Contains(b, report.String(), "1,000,000 records: 10,000 newly allowed", "990,000 more changed")
	}
	b.ReportMetric(float64(records*b.N)/b.Elapsed().Seconds(), "records/s")
}
