package fake

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/claimgate/claimgate/internal/testkit"
)

// FileServer is a plain HTTP store. It fails the test if a caller's credential reaches it.
func FileServer(t testing.TB) (url string, files *sync.Map) {
	files = &sync.Map{}
	files.Store("/nix-cache-info", "StoreDir: /nix/store\n")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		testkit.Equal(t, "Authorization", r.Header.Get("Authorization"), "")
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			files.Store(r.URL.Path, string(testkit.Must(io.ReadAll(r.Body))))
			w.WriteHeader(http.StatusNoContent)
		} else if content, ok := files.Load(r.URL.Path); ok {
			fmt.Fprint(w, content)
		} else {
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL, files
}
