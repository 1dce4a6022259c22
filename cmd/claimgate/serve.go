package main

import (
	"errors"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/claimgate/claimgate/internal/cli/dev"
	"github.com/claimgate/claimgate/internal/server"
)

func serveCommand() *cobra.Command {
	var development bool
	cmd := &cobra.Command{
		Use:   "serve (CONFIG... | --dev)",
		Short: "Run the configured doors",
		Long: `Run the configured doors. Later files merge over earlier ones: maps by key, lists whole.
The files are read again when they change and on SIGHUP.`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			switch {
			case development == (len(paths) > 0):
				return errors.New("serve needs either configuration files or --dev")
			case development:
				return serveSandbox(cmd)
			}
			return serve(cmd, paths, func(s *server.Server) (net.Listener, error) { return s.Listen(cmd.Context()) })
		},
	}
	cmd.Flags().BoolVar(&development, "dev", false, "run on loopback with a built-in issuer, a temporary registry and an example policy")
	return cmd
}

func serve(cmd *cobra.Command, paths []string, listen func(*server.Server) (net.Listener, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	s, err := server.New(cmd.Context(), paths...)
	if err != nil {
		return err
	}
	defer s.Close()
	listener, err := listen(s)
	if err != nil {
		return failed(err)
	}
	return failed(s.Serve(cmd.Context(), listener, hangups))
}

func serveSandbox(cmd *cobra.Command) error {
	// The environment wins over the file, so this holds whatever is edited there.
	if err := os.Setenv("CLAIMGATE_HTTP_ADDRESS", "127.0.0.1"); err != nil {
		return failed(err)
	}
	sandbox, err := dev.Start()
	if err != nil {
		return failed(err)
	}
	defer sandbox.Close()
	return serve(cmd, []string{sandbox.ConfigPath()}, func(s *server.Server) (net.Listener, error) {
		listener, err := s.Listen(cmd.Context())
		if err != nil && os.Getenv("CLAIMGATE_HTTP_PORT") == "" { // the default port is taken
			listener, err = (&net.ListenConfig{}).Listen(cmd.Context(), "tcp", "127.0.0.1:0")
		}
		if err != nil {
			return nil, err
		}
		return listener, sandbox.Welcome(cmd.OutOrStdout(), listener.Addr().String())
	})
}
