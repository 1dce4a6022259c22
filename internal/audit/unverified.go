package audit

import (
	"encoding/base64"
	"strings"
	"time"

	"github.com/claimgate/claimgate/celmap"
)

const (
	maxSummaryBytes = 256
	maxTokenBytes   = 32 << 10
	maxUnixTime     = 253402300799 // the end of the year 9999
)

// summaryTimes are the claims that a summary gives in RFC 3339.
var summaryTimes = []string{"iat", "nbf", "exp"}

// summarise returns what a JWT says of itself: iss, sub, its audiences with spaces between them, its times and its key id.
func summarise(credential string) map[string]string {
	segments := strings.SplitN(credential, ".", 3)
	if len(segments) < 3 || len(credential) > maxTokenBytes {
		return nil
	}
	header, claims := decodeSegment(segments[0]), decodeSegment(segments[1])
	summary := map[string]string{}
	for name, value := range map[string]any{"kid": header["kid"], "iss": claims["iss"], "sub": claims["sub"], "aud": joined(claims["aud"])} {
		if text, _ := value.(string); text != "" {
			summary[name] = cut(text, maxSummaryBytes)
		}
	}
	for _, name := range summaryTimes {
		seconds, ok := claims[name].(int64)
		if fraction, isFloat := claims[name].(float64); isFloat {
			seconds, ok = int64(fraction), true
		}
		if ok && seconds >= 0 && seconds <= maxUnixTime {
			summary[name] = time.Unix(seconds, 0).UTC().Format(time.RFC3339)
		}
	}
	return summary
}

// decodeSegment returns nil for anything but a JSON object in base64.
func decodeSegment(segment string) map[string]any {
	data, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(segment, "="))
	object, _ := celmap.ParseClaims(data)
	return object
}

func joined(audiences any) any {
	list, ok := audiences.([]any)
	if !ok {
		return audiences
	}
	var texts []string
	for _, item := range list {
		if text, ok := item.(string); ok {
			texts = append(texts, text)
		}
	}
	return strings.Join(texts, " ")
}

// UnverifiedClaims returns [Line.Unverified] in the form of a token's claims.
func (l Line) UnverifiedClaims() []byte {
	aud := l.Unverified["aud"]
	audiences := strings.Fields(aud)
	if len(audiences) > 1 {
		audiences = append(audiences, aud) // it may have been one with spaces
	}
	claims := map[string]any{"iss": l.Unverified["iss"], "sub": l.Unverified["sub"], "aud": audiences}
	for _, name := range summaryTimes {
		if at, err := time.Parse(time.RFC3339, l.Unverified[name]); err == nil {
			claims[name] = at.Unix()
		}
	}
	return compact(claims)
}
