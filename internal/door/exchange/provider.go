package exchange

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/claimgate/claimgate/internal/audit/logging"
	"github.com/claimgate/claimgate/internal/door/backend"
)

const (
	outageRetry = 5 * time.Second
	limitRetry  = time.Minute
	// mendRetry is for a fault on our side, which takes a person to end.
	mendRetry = time.Minute
)

// providerError is a provider's failure, as the caller is to see it.
type providerError struct {
	status     int
	message    string
	retryAfter time.Duration
	cause      error
	// upstream is the provider's own status, or 0.
	upstream int
	// mayHaveMinted says that a token could exist although none was received.
	mayHaveMinted bool
}

func (e *providerError) Error() string {
	if e.cause == nil {
		return e.message
	}
	return e.message + ": " + e.cause.Error()
}

func unavailable(provider string, cause error) *providerError {
	return &providerError{status: http.StatusServiceUnavailable, message: provider + " cannot be reached", retryAfter: outageRetry, cause: cause}
}

// uncertain marks the failure of the call that mints, unless the provider clearly refused.
func (e *providerError) uncertain() *providerError {
	e.mayHaveMinted = e.status == http.StatusServiceUnavailable && e.upstream/100 != 4
	return e
}

// call is one request to a provider. It is never repeated and follows no redirect.
type call struct {
	provider, method, url string
	header                http.Header
	body                  string
	// timeout defaults to [backend.CallTimeout].
	timeout time.Duration
	// secrets are removed from whatever the provider says.
	secrets []string
}

// do decodes a successful answer into target, unless that is nil.
func (c call) do(ctx context.Context, caller backend.Caller, target any) *providerError {
	timeout := cmp.Or(c.timeout, backend.CallTimeout)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, c.method, c.url, strings.NewReader(c.body))
	if err != nil {
		return unavailable(c.provider, err)
	}
	req.Header = c.header
	answer, err := caller.Do(req)
	if errors.Is(err, context.DeadlineExceeded) {
		return unavailable(c.provider, fmt.Errorf("no answer within the limit of %s", timeout))
	}
	if err != nil {
		return unavailable(c.provider, fmt.Errorf("%s", c.scrub(err.Error())))
	}
	if answer.Status/100 != 2 {
		return c.refusal(answer)
	}
	if target != nil && json.Unmarshal(answer.Body, target) != nil {
		return unavailable(c.provider, fmt.Errorf("status %d with a body that is not the expected JSON", answer.Status))
	}
	return nil
}

func (c call) scrub(text string) string {
	for _, secret := range c.secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "(our credential)")
		}
	}
	return fmt.Sprintf("%.500s", strings.Join(strings.Fields(string(logging.Redact([]byte(text)))), " "))
}

func (c call) refusal(answer backend.Answer) *providerError {
	var body struct {
		Message string `json:"message"`
		Error   string `json:"error"`
	}
	_ = json.Unmarshal(answer.Body, &body) // without an explanation, the status has to do
	explanation := c.scrub(cmp.Or(body.Message, body.Error, http.StatusText(answer.Status)))
	wait := askedWait(answer.Header)
	failure := &providerError{upstream: answer.Status, message: fmt.Sprintf("%s answered %d: %s", c.provider, answer.Status, explanation)}
	switch {
	case answer.Status == http.StatusTooManyRequests,
		answer.Status == http.StatusForbidden && (wait > 0 || strings.Contains(strings.ToLower(explanation), "rate limit")):
		failure.status, failure.retryAfter = http.StatusTooManyRequests, cmp.Or(wait, limitRetry)
	case answer.Status == http.StatusUnauthorized, explanation == "Integration not found": // GitHub's word for an App that does not exist
		failure.status, failure.retryAfter = http.StatusServiceUnavailable, mendRetry
		failure.message += "; it does not accept this server's own credential, which the operator must renew"
	case answer.Status == http.StatusGone:
		failure.status, failure.retryAfter = http.StatusServiceUnavailable, mendRetry
		failure.message += "; it no longer serves this server's credential or API version, which the operator must mend"
	case answer.Status/100 == 4 && answer.Status != http.StatusRequestTimeout:
		failure.status = http.StatusUnprocessableEntity
	default:
		failure.status, failure.retryAfter = http.StatusServiceUnavailable, cmp.Or(wait, outageRetry)
	}
	return failure
}

// askedWait reads Retry-After, or else the end of GitHub's spent rate limit.
func askedWait(header http.Header) time.Duration {
	seconds, err := strconv.ParseInt(header.Get("Retry-After"), 10, 64)
	if err != nil {
		reset, err := strconv.ParseInt(header.Get("X-Ratelimit-Reset"), 10, 64)
		if header.Get("X-Ratelimit-Remaining") != "0" {
			return 0
		}
		if seconds = reset - time.Now().Unix(); err != nil {
			return limitRetry
		}
	}
	return time.Duration(min(max(seconds, 1), 24*3600)) * time.Second
}
