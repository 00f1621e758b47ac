//go:build cgo

// Command replicated is one node of an HTTP service that keeps notes in a replicated SQL database.
// Any node takes any request, so the nodes can stand behind a load balancer. Run each of these in
// a terminal of its own:
//
//	go run ./examples/replicated -dir /tmp/notes1 -http 127.0.0.1:8001 -raft 127.0.0.1:9001 -bootstrap
//	go run ./examples/replicated -dir /tmp/notes2 -http 127.0.0.1:8002 -raft 127.0.0.1:9002 -join 127.0.0.1:8001
//	go run ./examples/replicated -dir /tmp/notes3 -http 127.0.0.1:8003 -raft 127.0.0.1:9003 -join 127.0.0.1:8001
//
// Then write on one node, and read on another with the Position header of the reply:
//
//	curl -i -d hello 127.0.0.1:8002/notes
//	curl -H 'Position: N' 127.0.0.1:8003/notes
//
// This file starts and stops the node, server.go has the handlers, and schema.go the migrations.
// The service has no authentication, so keep it on loopback.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql/replicated"
)

// timeout bounds each request, between the nodes and from clients.
const timeout = 10 * time.Second

type options struct {
	dir, http, raft, join string
	bootstrap             bool
}

func main() {
	var o options
	flag.StringVar(&o.dir, "dir", "", "the node's `directory`")
	flag.StringVar(&o.http, "http", "127.0.0.1:8001", "the `address` for HTTP, which is also the node's id and must not change")
	flag.StringVar(&o.raft, "raft", "127.0.0.1:9001", "the `address` for raft")
	flag.StringVar(&o.join, "join", "", "join the cluster of the node with this HTTP `address`")
	flag.BoolVar(&o.bootstrap, "bootstrap", false, "start a new cluster, unless the directory has one")
	flag.Parse()
	if o.dir == "" || o.bootstrap == (o.join != "") || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "Give -dir, and either -bootstrap or -join.")
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, o); err != nil {
		log.Fatal(err)
	}
}

// run serves until ctx ends.
func run(ctx context.Context, o options) (err error) {
	listener, err := net.Listen("tcp", o.http)
	if err != nil {
		return err
	}
	defer listener.Close()
	transport, err := raft.NewTCPTransport(o.raft, nil, 3, timeout, os.Stderr)
	if err != nil {
		return err
	}
	defer transport.Close()
	// With HTTP addresses as ids, every node knows where to forward a request to.
	self := raft.Server{ID: raft.ServerID(listener.Addr().String()), Address: transport.LocalAddr()}
	config := raft.DefaultConfig()
	config.LocalID, config.LogLevel = self.ID, "WARN"
	// With nil for a snapshot store, the node's directory keeps the snapshots too.
	node, err := replicated.Open(o.dir, config, nil, transport, replicated.WithSettings("_busy_timeout=2000"))
	if err != nil {
		return err
	}
	// If this node leads, Close hands over first.
	defer func() { err = errors.Join(err, node.Close()) }()

	s := &server{node: node}
	web := &http.Server{Handler: s.routes(), ReadTimeout: timeout}
	defer web.Close()
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()

	if err := retry(ctx, "entering the cluster", func() error { return enter(ctx, node, self, o) }); err != nil {
		return err
	}
	if err := retry(ctx, "migrating the schema", func() error { return migrate(ctx, node) }); err != nil {
		return err
	}
	s.ready.Store(true)
	fmt.Println("ready: HTTP", self.ID, "raft", self.Address)

	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return web.Shutdown(drain)
}

// enter makes the node a member of a cluster, unless it is one.
func enter(ctx context.Context, node *replicated.Node, self raft.Server, o options) error {
	if slices.Contains(node.Raft().GetConfiguration().Configuration().Servers, self) {
		return nil
	}
	if o.bootstrap {
		return node.Raft().BootstrapCluster(raft.Configuration{Servers: []raft.Server{self}}).Error()
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	query := url.Values{"id": {string(self.ID)}, "address": {string(self.Address)}}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+o.join+"/members?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answers %s", o.join, reply.Status)
	}
	return nil
}

// retry repeats a step until it succeeds or ctx ends, and logs each new reason for its failure.
func retry(ctx context.Context, what string, step func() error) error {
	for reason := ""; ; {
		err := step()
		if err == nil {
			return nil
		}
		if err.Error() != reason {
			reason = err.Error()
			log.Printf("still %s: %s", what, reason)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("stopped while %s: %w", what, err)
		case <-time.After(100 * time.Millisecond):
		}
	}
}
