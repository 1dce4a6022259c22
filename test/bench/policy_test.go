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

// BenchmarkReloadAtTheLimit times the start of a server with 200,000 patterns, and a change from its writing until it is in force.
func BenchmarkReloadAtTheLimit(b *testing.B) {
	dir, config := keysDir(b), largeConfig(1, 200_000, "t-N/**", "*/a-N")
	e2e.Binary(b) // which may build it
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
}
