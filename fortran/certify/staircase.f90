!> The uncontrollable modes, by the staircase form.
module staircase
   use dense_dp, only: add_to_diagonal, all_finite, frobenius, identity, times, transposed
   use factorizations, only: reorder_schur
   use hautus, only: find_unreached, holds_by_entries, on_boundary
   use interrupts, only: stop_requested
   use kinds, only: dp
   use lapack, only: dgeqp3, dormqr, dtrsen
   use magnitudes, only: is_something, magnitude, nothing
   use multifold, only: widened
   use multifold_inverse, only: invert_multifold
   use problems, only: riccati_problem
   use products, only: multifold_product
   use qr_algorithm, only: reduce_by_qr
   use rescaling, only: rescale
   use schur_forms, only: decompose, eigenvalue_condition, schur_form, stability_margin
   use tuning, only: workspace
   implicit none
   private
   public :: uncontrollable_modes

   !> Tolerances, in roundings: for a coupling that is surely no more than rounding, for one that a
   !> change of basis may have left, and for one that may be no more than the roundings of a long
   !> computation.
   real(dp), parameter, public :: below_rounding = 0.25_dp, one_rounding = 1, after_a_rotation = 4
   real(dp), parameter, public :: within_roundings = 1e3_dp

   real(dp), parameter :: eps = epsilon(1.0_dp)

contains

   !> The uncontrollable modes of the scaled (E^-1 A, E^-1 B) that are not clearly stable, or with
   !> `anti` not clearly unstable. A coupling within `roundings_allowed` times rounding counts as
   !> none. The columns of `undamped` span the left invariant subspace of those on the boundary.
   !>
   !> One staircase on all of A amplifies rounding at every stair. So each cluster of eigenvalues
   !> is split off by the Schur form, and gets a short staircase of its own (Varga, 1981). None is
   !> reported until Hautus's test has confirmed one. Far from a normal A a cluster is wide, and its
   !> staircase may miss a mode. A `thorough` search then tries Hautus's test on each mode.
   subroutine uncontrollable_modes(p, anti, roundings_allowed, modes, ok, undamped, thorough)
      type(riccati_problem), intent(in) :: p
      logical, intent(in) :: anti
      real(dp), intent(in) :: roundings_allowed
      complex(dp), allocatable, intent(out) :: modes(:)
      logical, intent(out) :: ok
      real(dp), allocatable, intent(out), optional :: undamped(:, :)
      logical, intent(in), optional :: thorough
      ! Relative to A: the largest coupling that can be rounding, which allows for a defective mode,
      ! and how far rounding can move an eigenvalue.
      real(dp), parameter :: loosest = 1e-8_dp, farthest = 1e-6_dp
      ! Roundings in a Schur form and a staircase, and the safety factor on those of a mode.
      real(dp), parameter :: roundings = 4, safety = 8
      real(dp), allocatable :: a(:, :), b(:, :), t(:, :), u(:, :), work(:)
      type(schur_form) :: rest
      complex(dp) :: values(p%n)
      real(dp) :: re(p%n), im(p%n), origin, noise, tolerance, separation, rcond
      integer :: cluster(p%n), strength(p%n), n, leading, info
      integer, allocatable :: iwork(:)
      logical :: pending(p%n), chosen(p%n), has_path(p%n), is_proved, is_thorough

      n = p%n
      is_thorough = .false.
      if (present(thorough)) is_thorough = thorough
      allocate (modes(0))
      if (present(undamped)) allocate (undamped(n, 0))
      origin = merge(1, 0, p%discrete)
      call scaled_explicit_pair(p, origin, a, b, strength, has_path, ok)
      if (.not. ok) return
      noise = roundings_allowed*eps*(frobenius(a) + origin*sqrt(real(n, dp)))
      if (.not. (all(has_path) .or. present(undamped))) call set_disturbances_aside()
      t = transpose(a)
      allocate (u(n, n), work(workspace(n) + n*n), iwork(n*n/2 + 1))
      call reduce_by_qr(t, 1, n, .false., values, ok, u)
      if (.not. ok) return
      cluster = clusters(t, merge(values, conjg(values), aimag(values) > 0), margin(values))
      pending = margin(values) <= farthest*frobenius(a) + noise

      is_proved = .false.
      do while (any(pending) .and. .not. stop_requested())
         chosen = cluster == cluster(findloc(pending, .true., 1))
         pending = [spread(.false., 1, count(chosen)), pack(pending, .not. chosen)]
         cluster = [pack(cluster, chosen), pack(cluster, .not. chosen)]
         call reorder("N")
         ok = info == 0
         if (.not. ok) return
         ! The separation costs more than the staircase, so look first with the loosest tolerance.
         call run_staircase(loosest)
         if (size(rest%values) > 0) then
            chosen = cluster == cluster(1)
            separation = huge(separation)
            rcond = 1
            if (leading < n) call reorder("B")
            tolerance = roundings*roundings_allowed*eps &
                        *(n + frobenius(a)/max(separation, tiny(separation)))
            call run_staircase(min(loosest, tolerance))
         end if
         if (size(rest%values) == 0) cycle
         associate (uncertainty => safety*noise/max(rcond, farthest))
            if (are_undamped(rest%values, uncertainty)) then
               rest%values = on_boundary(rest%values + origin, p%discrete) - origin
            end if
            ! Far from a normal A, a stair can be tiny although every mode is well in reach.
            if (.not. is_proved) then
               is_proved = size(first_unreached(rest%values, roundings*n, uncertainty)) > 0
            end if
            if (is_proved) modes = [modes, pack(rest%values, margin(rest%values) <= uncertainty) &
                                    + origin]
            if (present(undamped)) call add_undamped(margin(rest%values), uncertainty)
         end associate
      end do
      if (.not. is_thorough .or. size(modes) > 0) return
      ! The scaling by paths can cost a slow mode most of its digits, which balancing restores.
      call decompose(a, vectors=.false., form=rest, ok=ok)
      if (.not. ok) return
      modes = first_unreached(rest%values, roundings, farthest*frobenius(a) + safety*noise) + origin

   contains

      !> States to which no path leads have modes of their own, however ill-conditioned those are in
      !> the whole. If they are clearly stable they are moved far from the boundary, and uncoupled.
      subroutine set_disturbances_aside()
         type(schur_form) :: own
         integer, allocatable :: states(:)
         real(dp) :: far
         integer :: k
         logical :: has_form

         states = pack([(k, k=1, n)], .not. has_path)
         call decompose(a(states, states), vectors=.true., form=own, ok=has_form)
         if (.not. has_form) return
         do k = 1, size(states)
            if (.not. margin(own%values(k)) > safety*(noise + own%noise(k)*n*(1 &
                                                                              + roundings_allowed) &
                                                      *eigenvalue_condition(own%s, k))) return
         end do
         far = merge(1, -1, anti)*min(maxval(abs(a)), merge(0.5_dp, huge(far), p%discrete))
         a(:, states) = 0
         do k = 1, size(states)
            a(states(k), states(k)) = far
         end do
      end subroutine set_disturbances_aside

      subroutine reorder(job)
         character(1), intent(in) :: job

         call dtrsen(job, "V", chosen, n, t, n, u, n, re, im, leading, rcond, separation, work, &
                     size(work), iwork, size(iwork), info)
      end subroutine reorder

      subroutine run_staircase(relative)
         real(dp), intent(in) :: relative

         rest = uncontrollable_part(t(:leading, :leading), u(:, :leading), b, &
                                    relative*frobenius(b), relative*frobenius(a) + noise)
      end subroutine run_staircase

      !> The first of the candidates that has to move and that Hautus's test confirms, with its
      !> conjugate, or none. The data may change by `allowed` times their noise.
      function first_unreached(candidates, allowed, uncertainty) result(pair)
         complex(dp), intent(in) :: candidates(:)
         real(dp), intent(in) :: allowed, uncertainty
         complex(dp), allocatable :: pair(:), w(:)
         complex(dp) :: mode
         integer :: k
         logical :: is_unreached

         allocate (pair(0))
         do k = 1, size(candidates)
            mode = candidates(k)
            if (mode%im < 0 .or. margin(mode) > uncertainty .or. stop_requested()) cycle
            call find_unreached(a, identity(n), b, allowed*noise, mode, is_unreached, w)
            if (.not. is_unreached .or. margin(mode) > uncertainty) cycle
            ! E^-1 A can be so far from normal that its rounding hides a mode which A and E show
            ! clearly, and that of any A can take a slow pole to the boundary.
            if (allocated(p%e) .or. margin(mode) > safety*noise .or. is_thorough) then
               if (.not. holds_by_entries(p, anti, allowed*roundings_allowed*eps, frobenius(a), &
                                          mode + origin)) cycle
               if (margin(mode) > 0) mode = on_boundary(mode + origin, p%discrete) - origin
            end if
            pair = pack([mode, conjg(mode)], [.true., mode%im /= 0])
            return
         end do
      end function first_unreached

      !> Whether Hautus's test holds on the boundary, next to the mode that is farthest from it.
      !> Rounding scatters k parts of a defective mode by a k-th root, and each stair adds to that.
      !> Their mean hardly moves.
      logical function are_undamped(found, uncertainty) result(are)
         complex(dp), intent(in) :: found(:)
         real(dp), intent(in) :: uncertainty
         complex(dp), allocatable :: w(:)
         complex(dp) :: mode

         mode = found(maxloc(abs(margin(found)), 1))
         are = margin(mode) == 0
         if (are .or. abs(sum(margin(found))) > within_roundings*n*uncertainty) return
         call find_unreached(a, identity(n), b, roundings*noise, mode, are, w)
         mode = on_boundary(mode + origin, p%discrete) - origin
         if (are) call find_unreached(a, identity(n), b, roundings*noise, mode, are, w, .true.)
         if (.not. are) return
         ! Far from a normal A, it can hold for modes that all lie clearly on one side too.
         if (any(sign(1.0_dp, margin(found(1)))*margin(found) <= safety*noise)) return
         are = holds_by_entries(p, anti, roundings*roundings_allowed*eps, frobenius(a), &
                                mode + origin)
      end function are_undamped

      subroutine add_undamped(margins, uncertainty)
         real(dp), intent(in) :: margins(:), uncertainty
         integer :: taken
         logical :: is_ordered

         ! Rounding scatters a defective mode, but not the mean of its parts.
         call reorder_schur(rest%s, rest%left, abs(margins) <= uncertainty .or. &
                            abs(sum(margins)) <= size(margins)*uncertainty, taken, is_ordered)
         if (.not. is_ordered .or. taken == 0) return
         rest%right = times("NN", rest%right, rest%left(:, :taken))
         call rescale(rest%right, -strength, spread(0, 1, taken))
         undamped = reshape([undamped, rest%right], [n, size(undamped, 2) + taken])
      end subroutine add_undamped

      elemental real(dp) function margin(mode)
         complex(dp), intent(in) :: mode

         margin = merge(-1, 1, anti)*stability_margin(mode + origin, p%discrete)
      end function margin
   end subroutine uncontrollable_modes

   !> E^-1 A - origin I and E^-1 B, scaled so that the strongest path from an input to each state
   !> has strength one. What is then small is so by cancellation, not by the scaling. `has_path`
   !> tells the states to which there is a path.
   subroutine scaled_explicit_pair(p, origin, a, b, strength, has_path, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in) :: origin
      real(dp), allocatable, intent(out) :: a(:, :), b(:, :)
      integer, intent(out) :: strength(:)
      logical, intent(out) :: has_path(:), ok
      real(dp), allocatable :: e_inverse(:, :, :)
      integer :: peak(p%m), largest, i, j

      a = p%a
      b = p%b
      ok = .true.
      if (allocated(p%e)) then
         ok = allocated(p%e_inverse)
         e_inverse = widened(p%e, 2)
         if (ok) call invert_multifold(e_inverse, ok)
         if (.not. ok) return
         a = solved(a)
         b = solved(b)
      end if
      call add_to_diagonal(a, -origin)
      ok = ok .and. all_finite(a) .and. all_finite(b)
      if (.not. ok) return

      strength = nothing
      do j = 1, p%m
         peak(j) = maxval(magnitude(b(:, j)))
         if (.not. is_something(peak(j))) peak(j) = 0
         strength = max(strength, magnitude(b(:, j)) - peak(j))
      end do
      largest = maxval(magnitude(a))
      has_path = .false.
      do i = 1, p%n
         j = maxloc(strength, 1, mask=.not. has_path)
         if (.not. is_something(strength(j))) exit
         has_path(j) = .true.
         where (a(:, j) /= 0) strength = max(strength, strength(j) + magnitude(a(:, j)) - largest)
      end do
      where (.not. has_path) strength = min(0, minval(strength, mask=has_path))
      call rescale(a, -strength, strength)
      call rescale(b, -strength, -peak)

   contains

      !> Rounding errors must not pass for couplings.
      function solved(matrix)
         real(dp), intent(in), contiguous :: matrix(:, :)
         real(dp), allocatable :: solved(:, :), twofold(:, :, :)

         twofold = multifold_product("NN", e_inverse, widened(matrix, 1))
         solved = twofold(:, :, 1)
         where (abs(solved) <= 4*p%n*eps*times("NN", abs(p%e_inverse), abs(matrix))) solved = 0
      end function solved
   end subroutine scaled_explicit_pair

   !> A label for each eigenvalue of the Schur form T, shared by those that a chain of short hops
   !> links. Rounding scatters a long Jordan block more widely, so the hops between values that it
   !> can move so far may be longer, unless their `margins` are too.
   function clusters(t, values, margins) result(label)
      real(dp), intent(in), contiguous :: t(:, :)
      complex(dp), intent(in) :: values(:)
      real(dp), intent(in) :: margins(:)
      ! Relative to T, the shortest and the longest hop. Then the safety on a change of first order.
      real(dp), parameter :: shortest = 1e-4_dp, longest = 5e-2_dp, safety = 30
      real(dp) :: hops(size(values)), speed
      integer :: label(size(values)), i, j, joined

      speed = frobenius(t)/sqrt(real(size(values), dp))
      hops = shortest*speed
      do i = 1, size(values)
         if (margins(i) > longest*speed) cycle
         hops(i) = max(hops(i), speed*min(longest, safety*eps*eigenvalue_condition(t, i)))
      end do
      label = [(i, i=1, size(values))]
      do j = 2, size(values)
         do i = 1, j - 1
            if (label(i) == label(j)) cycle
            if (abs(values(i) - values(j)) > min(hops(i), hops(j))) cycle
            joined = label(j)
            where (label == joined) label = label(i)
         end do
      end do
   end function clusters

   !> What remains of T when the staircase of (T', U'B) ends: its Schur form, with the vectors
   !> `right` taken back through U, and `left` the identity.
   function uncontrollable_part(t, u, given_b, b_tolerance, a_tolerance) result(rest)
      real(dp), intent(in) :: t(:, :), b_tolerance, a_tolerance
      real(dp), intent(in), contiguous :: u(:, :), given_b(:, :)
      type(schur_form) :: rest
      real(dp), allocatable :: a(:, :), b(:, :), z(:, :)
      real(dp) :: tau(size(t, 1)), work(workspace(maxval(shape(given_b)))), tolerance
      integer :: pivots(maxval(shape(given_b))), n, stairs, rank, i, info
      logical :: ok

      a = transpose(t)
      b = times("TN", u, given_b)
      z = u
      tolerance = b_tolerance
      do while (size(b) > 0)
         n = size(a, 1)
         stairs = minval(shape(b))
         pivots = 0
         call dgeqp3(n, size(b, 2), b, n, pivots, tau, work, size(work), info)
         rank = count([(abs(b(i, i)) > tolerance, i=1, stairs)])
         if (rank == 0) exit
         call dormqr("L", "T", n, n, stairs, b, n, tau, a, n, work, size(work), info)
         call dormqr("R", "N", n, n, stairs, b, n, tau, a, n, work, size(work), info)
         call dormqr("R", "N", size(z, 1), n, stairs, b, n, tau, z, size(z, 1), work, size(work), &
                     info)
         b = a(rank + 1:, :rank)
         a = a(rank + 1:, rank + 1:)
         z = z(:, rank + 1:)
         tolerance = a_tolerance
      end do
      ok = size(a) > 0
      if (ok) call decompose(transposed(a), vectors=.true., form=rest, ok=ok)
      if (ok) rest%right = times("NN", z, rest%right)
      if (ok) rest%left = identity(size(a, 1))
      if (.not. ok) rest%values = [complex(dp) ::]
   end function uncontrollable_part
end module staircase
