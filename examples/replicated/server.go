//go:build cgo

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"sync/atomic"
	"unicode/utf8"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/libsql/replicated"
)

const (
	// positionHeader carries a position of the database. Every reply about notes has one. A client
	// that sends it back reads nothing older, whichever node it reaches.
	positionHeader = "Position"
	// forwardedHeader keeps two nodes from passing a request back and forth during an election.
	forwardedHeader = "Forwarded-To-Leader"
	maxBody         = 64 << 10
)

var errBadRequest = errors.New("bad request")

type server struct {
	node *replicated.Node
	// ready says that the node has the current schema.
	ready atomic.Bool
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /members", s.handle(s.addMember))
	mux.Handle("POST /notes", s.handle(s.addNote))
	mux.Handle("GET /notes", s.handle(s.listNotes))
	mux.Handle("GET /ready", s.handle(s.reportState))
	return mux
}

// handle runs a handler on this node, and forwards the request if that turns out to need the leader.
// A handler that fails must have written nothing.
func (s *server) handle(handler func(w http.ResponseWriter, r *http.Request, body []byte) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !s.ready.Load() {
			http.Error(w, "the node is starting", http.StatusServiceUnavailable)
			return
		}
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		r = r.WithContext(ctx)
		err = handler(w, r, body)
		_, leader := s.node.Raft().LeaderWithID()
		notLeader := errors.Is(err, raft.ErrNotLeader)
		switch {
		case err == nil:
		case notLeader && leader != "" && r.Header.Get(forwardedHeader) == "":
			r.Header.Set(forwardedHeader, "1")
			r.Body = io.NopCloser(bytes.NewReader(body))
			httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: string(leader)}).ServeHTTP(w, r)
		case notLeader || errors.Is(err, replicated.ErrNotCommitted):
			// Only this status promises that nothing was written, so that a retry adds no second note.
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		case errors.Is(err, errBadRequest):
			http.Error(w, err.Error(), http.StatusBadRequest)
		default:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}

// addMember adds a node to the cluster.
func (s *server) addMember(_ http.ResponseWriter, r *http.Request, _ []byte) error {
	id, address := r.URL.Query().Get("id"), r.URL.Query().Get("address")
	for _, hostPort := range []string{id, address} {
		if _, _, err := net.SplitHostPort(hostPort); err != nil {
			return fmt.Errorf("%w: id and address must each be HOST:PORT", errBadRequest)
		}
	}
	return s.node.Raft().AddVoter(raft.ServerID(id), raft.ServerAddress(address), 0, timeout).Error()
}

// addNote stores the body as a note.
func (s *server) addNote(w http.ResponseWriter, r *http.Request, body []byte) error {
	if len(body) == 0 || !utf8.Valid(body) {
		return fmt.Errorf("%w: a note is some text in UTF-8", errBadRequest)
	}
	if _, err := s.node.DB().ExecContext(r.Context(), "INSERT INTO notes (text, created) VALUES (?, datetime())", string(body)); err != nil {
		return err
	}
	return s.reply(w, "stored")
}

// listNotes answers from this node's own database, once that has reached the client's position.
func (s *server) listNotes(w http.ResponseWriter, r *http.Request, _ []byte) error {
	if header := r.Header.Get(positionHeader); header != "" {
		position, err := strconv.ParseUint(header, 10, 64)
		if err != nil {
			return fmt.Errorf("%w: %q is not a position", errBadRequest, header)
		}
		if err := s.node.WaitFor(r.Context(), position); err != nil {
			return fmt.Errorf("this node has not reached position %d: %w", position, err)
		}
	}
	const query = "SELECT json_group_array(json_object('id', id, 'text', text, 'created', created) ORDER BY id) FROM notes"
	var notes string
	if err := s.node.LocalDB().QueryRowContext(r.Context(), query).Scan(&notes); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	return s.reply(w, notes)
}

// reportState is the load balancer's health check. It answers "Leader" or "Follower".
func (s *server) reportState(w http.ResponseWriter, _ *http.Request, _ []byte) error {
	if _, leader := s.node.Raft().LeaderWithID(); leader == "" {
		return new(replicated.NotLeaderError)
	}
	return s.reply(w, s.node.Raft().State().String())
}

// reply sends a line, with a position that is after all that the request has read or written.
func (s *server) reply(w http.ResponseWriter, line string) error {
	position, err := s.node.Position()
	if err != nil {
		return err
	}
	w.Header().Set(positionHeader, strconv.FormatUint(position, 10))
	_, _ = fmt.Fprintln(w, line) // it fails only if the client has gone
	return nil
}
