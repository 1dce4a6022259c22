//go:build linux

package bench

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// largeConfig has the entries, whose keys nobody fetches, and the patterns. Each shape gets an equal share.
func largeConfig(entries, patterns int, shapes ...string) string {
	var text strings.Builder
	text.WriteString("http:\n  auth:\n    bearer:\n      oidc:\n")
	for i := range entries {
		fmt.Fprintf(&text, `        - {issuer: "https://%[1]d.test", audiences: [aud], jwksFile: keys.json, claimMapping: {username: "'c%[1]d-' + claims.sub", `+
			`groups: "['c%[1]d:' + claims.team]", variables: [{name: team, expression: "'c%[1]d-' + claims.team"}]}}`+"\n", i)
	}
	text.WriteString("  accessControl:\n    repositories:\n      '**': {defaultPolicy: [read]}\n")
	for n := range patterns - 1 {
		fmt.Fprintf(&text, "      '%s': {policies: [{groups: ['c%d:a'], actions: [read]}]}\n", numbered(shapes[n%len(shapes)], n), n%entries)
	}
	return text.String()
}

func keysDir(b *testing.B) string {
	dir := b.TempDir()
	Write(b, dir, "keys.json", `{"keys": [`+NewECKey().JWK("k", "sig", "ES256")+`]}`)
	return dir
}

// BenchmarkCheck compares the processor time of check on a configuration with that on a tenth of it.
func BenchmarkCheck(b *testing.B) {
	for _, c := range []struct {
		name              string
		entries, patterns int
		shapes            []string
	}{
		{"placeholders", 1, 100_000, []string{"${username}/app-N/**"}},
		{"teams", 1, 100_000, []string{"team-N/**"}},
		{"all tied", 1, 100_000, []string{"**/app-N/**"}},
		{"crossing", 1, 100_000, []string{"team-N/**", "*/application-N/**"}},
		{"entries", 10_000, 10_000, []string{"${vars.team}/app-N/**"}},
	} {
		b.Run(c.name, func(b *testing.B) {
			dir := keysDir(b)
			check := func(divisor int) (seconds, peakMiB float64, lines int) {
				path := Write(b, dir, "config.yaml", largeConfig(max(c.entries/divisor, 1), c.patterns/divisor, c.shapes...))
				cmd := exec.CommandContext(b.Context(), e2e.Binary(b), "check", path)
				output, err := cmd.CombinedOutput()
				if err != nil {
					b.Fatalf("%v: %.1000s", err, output)
				}
				state := cmd.ProcessState
				return (state.UserTime() + state.SystemTime()).Seconds(), float64(state.SysUsage().(*syscall.Rusage).Maxrss) / 1024, strings.Count(string(output), "warning:")
			}
			for b.Loop() {
				baseline, _, _ := check(10)
				seconds, peak, warnings := check(1)
				b.ReportMetric(seconds, "cpu-s")
				b.ReportMetric(seconds/baseline, "ratio")
				b.ReportMetric(peak, "peak-MiB")
				b.ReportMetric(float64(warnings), "warnings")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkLoadFile compares the processor time of a command that loads 100,000 patterns with that for a tenth of them.
// Each is a process of its own: within one, the state of the heap would decide the ratio.
func BenchmarkLoadFile(b *testing.B) {
	for format, text := range map[string]struct{ head, line string }{
		"toml": {"", "[accessControl.repositories.\"team-%d/**\"]\ndefaultPolicy = [\"read\"]\n"},
		"yaml": {"accessControl:\n  repositories:\n", "    team-%d/**: {defaultPolicy: [read]}\n"},
	} {
		b.Run(format, func(b *testing.B) {
			load := func(patterns int) float64 {
				file := []byte(text.head)
				for n := range patterns {
					file = fmt.Appendf(file, text.line, n)
				}
				path := Write(b, b.TempDir(), "config."+format, string(file))
				cmd := exec.CommandContext(b.Context(), e2e.Binary(b), "access", path, "--repository", "team-7/app")
				Contains(b, string(Must(cmd.Output())), `decided by "team-7/**"`)
				return (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
			}
			var seconds, ratios []float64
			for b.Loop() {
				large := load(100_000)
				seconds, ratios = append(seconds, large), append(ratios, large/load(10_000))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(seconds), "cpu-s")
			b.ReportMetric(median(ratios), "ratio")
		})
	}
}

// BenchmarkReload times the start of a server, and a change from its writing until it is in force. The larger size is the limit.
func BenchmarkReload(b *testing.B) {
	for _, size := range []struct{ entries, patterns int }{{100, 10_000}, {10_000, 200_000}} {
		b.Run(fmt.Sprint(size.entries, "-entries-", size.patterns, "-patterns"), func(b *testing.B) {
			dir, config := keysDir(b), largeConfig(size.entries, size.patterns, "tN/**", "*/aN") // short, to fit one file
			e2e.Binary(b)                                                                        // which may build it
			for b.Loop() {
				start := time.Now()
				s := e2e.Serve(b, dir, config)
				b.ReportMetric(time.Since(start).Seconds(), "load-s")
				start = time.Now()
				s.Reconfigure(b, strings.Replace(config, "[read]", "[read, create]", 1))
				b.ReportMetric(time.Since(start).Seconds(), "reload-s")
				b.ReportMetric(memory(b, s, "VmHWM"), "peak-MiB")
				s.Stop()
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
