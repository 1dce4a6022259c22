package oci

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/claimgate/claimgate/authn"
)

const (
	askTimeout     = 10 * time.Second
	maxAnswerBytes = 16 << 20
)

// answer records the registry's response to a question of the guard's own.
type answer struct {
	status int
	header http.Header
	body   bytes.Buffer
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) {
	if a.status < http.StatusOK {
		a.status = status
	}
}

func (a *answer) Write(data []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if a.body.Len()+len(data) > maxAnswerBytes {
		a.status = http.StatusBadGateway
		return 0, errors.New("the answer is larger than the limit of 16 MiB")
	}
	return a.body.Write(data)
}

// ask sends a request without a body to registry.
func (v *visit) ask(registry http.Handler, method, path, query string, header http.Header) *answer {
	// A reverse proxy that sees a server in the context aborts the caller's connection if the answer breaks off.
	ctx := context.WithValue(authn.NewContext(v.r.Context(), v.id), http.ServerContextKey, nil)
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	target := &url.URL{Path: path, RawQuery: query}
	req := &http.Request{
		Method: method, URL: target, RequestURI: target.RequestURI(), Header: header, Body: http.NoBody,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Host: v.r.Host, RemoteAddr: v.r.RemoteAddr,
	}
	a := &answer{header: http.Header{}}
	registry.ServeHTTP(a, req.WithContext(ctx))
	if ctx.Err() != nil {
		a.status = http.StatusGatewayTimeout
	}
	a.WriteHeader(http.StatusOK)
	return a
}

func writeJSON(w http.ResponseWriter, body any) {
	w.Header()["Content-Type"] = jsonType
	w.Header()[apiVersionHeader] = apiVersion
	_ = json.NewEncoder(w).Encode(body) // a failed write means that the caller has gone
}
