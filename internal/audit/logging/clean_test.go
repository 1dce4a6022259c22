package logging_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"unicode"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"github.com/claimgate/claimgate/internal/audit/logging"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// logged returns text as a reader of the log decodes it.
func logged(t rapid.TB, text string) string {
	var raw bytes.Buffer
	log := zerolog.New(&raw)
	log.Log().Str("text", text).Send()
	line, ended := strings.CutSuffix(string(logging.Clean(raw.Bytes())), "\n")
	var got struct{ Text string }
	if err := json.Unmarshal([]byte(line), &got); err != nil || !ended {
		t.Fatalf("%q is no line of JSON: %v", line, err)
	}
	if strings.ContainsFunc(line, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) }) {
		t.Fatalf("%q has a raw control", line)
	}
	return got.Text
}

func TestOrdinaryTextStaysWhole(t *testing.T) {
	for _, text := range []string{
		"acme/highs_and_lows_dashboard", "SurveyJobScheduler-production", "Acme.KeyJar.Extensions.DependencyInjection",
		"eyJafjallajokull-monitoring.prod.eu", "acme/highs_2024_and_lows_dashboard_for_the_whole_company", "acme/ghs_dashboard_production",
		"Highs_AndLowsDashboardForTheProductionCluster", "cgk_build_tools_and_other_things", "oxide-token-rotation-controller",
		"acme/npm_registry_mirror_for_all_the_frontend_teams", "acme/framework-extensions-for-everyone", "github_pat_rotation_service_for_all_teams",
		"KeyAuthorizationService.Abstractions", "sha256:" + strings.Repeat("0e", 32), "équipe/名前 🙂",
		"a\u0085b\u009b31m\u202egnp.exe\u2066\u061c\u2028\x7f\U000e0001",
	} {
		Equal(t, "logged", logged(t, text), text)
	}
}

func credentials() []string {
	jwt := func(header string) string {
		encode := base64.RawURLEncoding.EncodeToString
		return encode([]byte(header)) + "." + encode([]byte(`{"iss":"https://issuer.test"}`)) + "." + strings.Repeat("c2ln-_", 15)
	}
	return []string{
		jwt(`{"alg":"RS256"}`), jwt(`{ "alg" : "RS256" }`), jwt("{\n  \"alg\": \"ES256\"\n}"), jwt("{\r\n\t\"typ\":\"JWT\"}"),
		strings.ReplaceAll(jwt(`{"kid":"1"}`), ".", "%2E"),
		"cgk_" + strings.Repeat("7f", 32), "oxide-token-" + strings.Repeat("a1", 20),
		"ghs_" + strings.Repeat("aB3", 12), "ghp_" + strings.Repeat("aB3", 12), "npm_" + strings.Repeat("aB3", 12),
		"ghs_12345_" + jwt(`{"alg":"ES256"}`), "github_pat_" + strings.Repeat("A1", 11) + "_" + strings.Repeat("b", 59),
	}
}

func TestCredentialsAreRemoved(t *testing.T) {
	for _, secret := range credentials() {
		Equal(t, "alone", logged(t, "/v2/"+secret+"/tags"), "/v2/[redacted]/tags")
		for _, before := range []string{"Bearer%20", "SurveyJob", "\n", `\`, "\x1e", "user:"} {
			Lacks(t, logged(t, before+secret), secret[len(secret)-12:])
		}
	}
	Equal(t, "a token that was cut short", logged(t, credentials()[0][:30]+"…"), "[redacted]…")
}

func TestEveryLineIsValid(t *testing.T) {
	pieces := []string{`\`, `"`, `\u001`, "\x1e", "\x1c", "\n", "\xff", "\u009b", "\u202e", "e", "."}
	for _, secret := range credentials() {
		pieces = append(pieces, secret, secret[1:]) // an escape may supply the first letter
	}
	rapid.Check(t, func(t *rapid.T) {
		parts := rapid.SliceOfN(rapid.OneOf(rapid.SampledFrom(pieces), rapid.StringN(0, 3, -1)), 0, 6).Draw(t, "parts")
		logged(t, strings.Join(parts, ""))
	})
	for _, first := range pieces {
		for _, second := range pieces {
			logged(t, first+second)
		}
	}
}
