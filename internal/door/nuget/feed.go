package nuget

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
)

const (
	publishType = "PackagePublish/2.0.0"
	symbolType  = "SymbolPackagePublish/4.9.0"
	tokenType   = "TokenService/1.0.0"

	indexLifetime = time.Minute
	pushTimeout   = 15 * time.Minute
)

// feed is the real NuGet server.
type feed struct {
	*backend.Backend
	index atomic.Pointer[feedIndex]
}

type feedIndex struct {
	fetched time.Time
	// reads holds the resources that clients may use directly, as the feed wrote them.
	reads []json.RawMessage
	// writes holds the URLs of the others, by type.
	writes map[string]string
}

type resource struct {
	ID   string   `json:"@id"`
	Type typeList `json:"@type"`
}

// typeList is a resource's @type, which is a string or a list.
type typeList []string

func (t *typeList) UnmarshalJSON(data []byte) error {
	if !bytes.HasPrefix(data, []byte("[")) {
		data = slices.Concat([]byte("["), data, []byte("]"))
	}
	return json.Unmarshal(data, (*[]string)(t))
}

func isWrite(resourceType string) bool {
	return strings.Contains(resourceType, "PackagePublish") || strings.HasPrefix(resourceType, "TokenService")
}

func (f *feed) serviceIndex(ctx context.Context) (*feedIndex, error) {
	if known := f.index.Load(); known != nil && time.Since(known.fetched) < indexLifetime {
		return known, nil
	}
	ctx, cancel := context.WithTimeout(ctx, backend.CallTimeout)
	defer cancel()
	answer, err := f.call(ctx, http.MethodGet, f.URL, http.Header{}, nil, 0)
	if err != nil {
		return nil, err
	}
	var doc struct {
		Resources []json.RawMessage `json:"resources"`
	}
	if answer.Status != http.StatusOK || json.Unmarshal(bytes.TrimPrefix(answer.Body, []byte("\ufeff")), &doc) != nil || doc.Resources == nil {
		return nil, fmt.Errorf("nuget.backend.url answered %d without a service index", answer.Status)
	}
	index := &feedIndex{fetched: time.Now(), writes: map[string]string{}}
	for _, raw := range doc.Resources {
		var res resource
		if json.Unmarshal(raw, &res) != nil {
			continue
		}
		if !slices.ContainsFunc(res.Type, isWrite) {
			index.reads = append(index.reads, raw)
		}
		for _, name := range res.Type {
			if isWrite(name) && index.writes[name] == "" {
				index.writes[name] = res.ID
			}
		}
	}
	f.index.Store(index)
	return index, nil
}

func (f *feed) call(ctx context.Context, method string, target *url.URL, header http.Header, body io.Reader, length int64) (backend.Answer, error) {
	req, err := http.NewRequestWithContext(ctx, method, target.String(), body)
	if err != nil {
		return backend.Answer{}, err
	}
	req.Header, req.ContentLength = header, length
	if f.Basic != "" && f.Owns(target) {
		header.Set("Authorization", f.Basic)
	}
	return backend.Caller{Transport: f.Transport}.Do(req)
}

// write is a checked request, ready for the feed.
type write struct {
	resourceType string
	// suffix follows the resource's URL.
	suffix      string
	contentType string
	body        io.Reader
	length      int64
}

// clientHeaders are passed on because a feed's push policy may read them.
var clientHeaders = []string{"User-Agent", "X-Nuget-Client-Version", "X-Nuget-Protocol-Version", "X-Nuget-Session-Id"}

// send passes the write on with the feed's own key.
func (f *feed) send(r *http.Request, w write) (backend.Answer, error) {
	index, err := f.serviceIndex(r.Context())
	if err != nil {
		return backend.Answer{}, err
	}
	if index.writes[w.resourceType] == "" {
		return backend.Answer{}, fmt.Errorf("the feed has no %s resource", w.resourceType)
	}
	target, err := f.URL.Parse(strings.TrimSuffix(index.writes[w.resourceType], "/") + w.suffix)
	if err != nil || target.Scheme != "https" && target.Scheme != f.URL.Scheme {
		return backend.Answer{}, fmt.Errorf("the feed's %s resource is not an https URL", w.resourceType)
	}
	header := http.Header{}
	for _, name := range clientHeaders {
		if values := r.Header[name]; values != nil {
			header[name] = values
		}
	}
	if f.Token != "" {
		header.Set("X-NuGet-ApiKey", f.Token)
	}
	if w.contentType != "" {
		header.Set("Content-Type", w.contentType)
	}
	ctx, cancel := context.WithTimeout(r.Context(), pushTimeout)
	defer cancel()
	answer, err := f.call(ctx, r.Method, target, header, w.body, w.length)
	switch {
	case err != nil:
	case answer.Status == http.StatusUnauthorized || answer.Status == http.StatusForbidden:
		err = fmt.Errorf("the feed refused the key in nuget.backend.tokenFile with %d", answer.Status)
	case answer.Status/100 == 3:
		err = errors.New("the feed answered with a redirect, which its key does not follow")
	}
	return answer, err
}

// relay passes the feed's answer to the client, without the feed's key should it repeat that.
func (f *feed) relay(w http.ResponseWriter, answer backend.Answer) {
	scrub := func(text string) string {
		if f.Token == "" {
			return text
		}
		return strings.ReplaceAll(text, f.Token, "[redacted]")
	}
	for _, name := range []string{"Content-Type", "Retry-After", "X-Nuget-Warning"} {
		for _, value := range answer.Header[name] {
			w.Header().Add(name, scrub(value))
		}
	}
	w.WriteHeader(answer.Status)
	_, _ = io.WriteString(w, scrub(string(answer.Body)))
}

func (h *handler) feedFailed(r *http.Request, err error) *door.Problem {
	h.Recorder.Log().Error().Str("request_id", audit.FromContext(r.Context()).ID).Err(err).Msg("NuGet feed failed")
	return door.Problemf(http.StatusBadGateway, "the feed cannot be reached, or refused claimgate")
}

func (h *handler) serveIndex(w http.ResponseWriter, r *http.Request) *door.Problem {
	if problem := door.Methods(w, r, http.MethodGet, http.MethodHead); problem != nil {
		return problem
	}
	var resources []any
	own := func(resourceType, path string) {
		resources = append(resources, map[string]string{"@id": h.Edge.BaseURL(r) + path, "@type": resourceType})
	}
	own(tokenType, TokenPath)
	own(publishType, PackagePath)
	if h.feed != nil {
		index, err := h.feed.serviceIndex(r.Context())
		if err != nil {
			return h.feedFailed(r, err)
		}
		if index.writes[symbolType] != "" {
			own(symbolType, SymbolPath)
		}
		for _, raw := range index.reads {
			resources = append(resources, raw)
		}
	}
	door.WriteJSON(w, http.StatusOK, map[string]any{"version": "3.0.0", "resources": resources})
	return nil
}
