// Command distribution is CNCF distribution with claimgate as an auth provider:
//
//	go run ./examples/distribution examples/distribution/registry.yml
//
// To build distribution's own command instead, add the last import below to its cmd/registry.
package main

import (
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/distribution/distribution/v3/configuration"
	"github.com/distribution/distribution/v3/registry/handlers"

	_ "github.com/distribution/distribution/v3/registry/auth/token"
	_ "github.com/distribution/distribution/v3/registry/storage/driver/filesystem"

	_ "github.com/claimgate/claimgate/accesscontrol/distribution"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: distribution CONFIG")
	}
	file, err := os.Open(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	cfg, err := configuration.Parse(file)
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: cfg.HTTP.Addr, Handler: handlers.NewApp(context.Background(), cfg), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}
