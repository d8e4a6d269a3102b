#pragma once

// ensemble/ knows which rank holds which particles, and moves them; MPI is used nowhere else. Its sums over particles
// are exact, so that no result depends on how they are split.

#include <mpi.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace ipf::impl {

/// What this rank has handed to MPI. A collective counts as one message, whatever MPI does inside it.
struct Traffic {
  std::uint64_t collectives = 0;
  std::uint64_t collective_bytes = 0;
  std::uint64_t messages = 0;
  std::uint64_t message_bytes = 0;
};

struct Parcel {
  int rank;  ///< its destination
  std::vector<double> content;
};

/// Numbers to send to a rank, or room for those from it.
struct Transfer {
  std::size_t rank;
  std::span<double> numbers;
};

/// The few kinds of communication that the project needs. Every call but the accessors is collective.
class Communicator {
 public:
  /// The null communicator is this process alone, and makes no call to MPI.
  explicit Communicator(MPI_Comm ranks = MPI_COMM_NULL);
  ~Communicator();
  Communicator(const Communicator&) = delete;
  Communicator& operator=(const Communicator&) = delete;

  [[nodiscard]] std::size_t rank() const { return rank_; }
  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] bool is_root() const { return rank_ == 0; }
  [[nodiscard]] MPI_Comm handle() const;
  [[nodiscard]] const Traffic& traffic() const { return traffic_; }

  /// The order of additions is MPI's, so the values must be such that their sums are exact.
  void sum(std::span<double> values);
  double sum(double value);
  void wrapping_sum(std::span<std::uint64_t> values);
  /// The sum over the ranks before this one.
  double sum_before(double value);
  void max(std::span<double> values);
  double max(double value);

  void broadcast(std::string& text, std::size_t root = 0);
  void broadcast(std::vector<double>& values);
  /// That of the lowest rank whose text is not empty.
  std::string first_text(std::string text);
  /// Every rank's values, in order of rank.
  std::vector<double> gather_everywhere(std::span<const double> values);

  /// Sends the parcels, and passes those that arrive, from whichever rank, to `receive` while `expects_more`.
  /// A collective must lie between two exchanges, or the parcels of the second could be taken for the first's.
  void exchange(const std::vector<Parcel>& parcels, const std::function<bool()>& expects_more,
                const std::function<void(std::span<const double>)>& receive);

  /// Between any two ranks, the sends and the receives must agree in order and in length.
  void transfer(std::span<const Transfer> sends, std::span<const Transfer> receives);
  /// Gives each rank its list, and returns those that the ranks give this one.
  std::vector<std::vector<double>> all_to_all(std::vector<std::vector<double>> lists);

  /// A sum that goes on while this rank does other things, one at a time. The values must last until it has ended.
  void begin_sum(std::span<double> values);
  bool has_sum_ended();

  /// A barrier that sleeps, where MPI's own would spin.
  void idle_barrier();

  [[nodiscard]] std::size_t ranks_on_this_node() const;

  /// Runs work that may fail on some ranks only. If it does, all ranks throw the lowest one's error.
  void collectively(const std::function<void()>& work);
  void on_root(const std::function<void()>& work);

  [[noreturn]] void abort(int status) const;

 private:
  bool needs_mpi(std::size_t bytes);

  struct Ranks;
  std::unique_ptr<Ranks> ranks_;
  std::size_t rank_ = 0;
  std::size_t size_ = 1;
  Traffic traffic_;
};

}  // namespace ipf::impl
