!> The modes that no input moves, and those that the cost does not see, of one stage or of a cycle.
module hidden_modes
   use balancing, only: balance_problem
   use cycles, only: regulated_pair
   use dense_dp, only: congruence, identity, times, transposed
   use inverse_dp, only: invert_if_regular
   use kinds, only: dp
   use problems, only: riccati_problem
   use rescaling, only: diagonal_scaling, rescale, unscaled_poles
   use schur_forms, only: decompose, schur_form, stability_margin
   use staircase, only: uncontrollable_modes
   implicit none
   private
   public :: fixed_modes, unseen_modes, undriven_modes, unobservable_undamped_modes
   public :: observable_states, controlled_pair, dual_pair, is_graded, is_on_boundary, speed_of

   !> Rounding splits a double eigenvalue by less than this share of its size.
   real(dp), parameter, public :: splitting_share = 1e-7_dp

contains

   !> The modes that have to move, of the states that no input drives by the zeros of the data.
   !> That needs no rank decision, and so holds however the pair is graded.
   function undriven_modes(pair, anti) result(modes)
      type(riccati_problem), intent(in) :: pair
      logical, intent(in) :: anti
      complex(dp), allocatable :: modes(:)
      type(riccati_problem) :: dual
      type(schur_form) :: form
      real(dp), allocatable :: e(:, :)
      integer, allocatable :: rest(:)
      integer :: i
      logical :: ok

      dual = riccati_problem(pair%n, pair%m, pair%discrete, transposed(pair%a), q=0*pair%a, &
                             s=pair%b)
      if (allocated(pair%e)) dual%e = transpose(pair%e)
      rest = pack([(i, i=1, pair%n)], .not. observable_states(dual))
      allocate (modes(0))
      if (size(rest) == 0) return
      if (allocated(pair%e)) e = pair%e(rest, rest)
      call decompose(pair%a(rest, rest), e, .false., form, ok)
      if (.not. ok) return
      modes = pack(form%values, merge(1, -1, anti)*stability_margin(form%values, pair%discrete) &
                   >= form%noise/sqrt(epsilon(e)))
   end function undriven_modes

   !> The states that the cost weighs, or that drive one that it does. This goes by the zeros of the
   !> data alone, so nothing is rounded.
   pure function observable_states(p) result(observable)
      type(riccati_problem), intent(in) :: p
      logical :: observable(p%n)
      logical :: is_visited(p%n)
      integer :: i

      observable = any(p%q /= 0, dim=1)
      if (allocated(p%s)) observable = observable .or. any(p%s /= 0, dim=2)
      is_visited = .false.
      do while (.not. all(observable))
         i = findloc(observable .and. .not. is_visited, .true., 1)
         if (i == 0) return
         is_visited(i) = .true.
         observable = observable .or. p%a(i, :) /= 0
         if (allocated(p%e)) observable = observable .or. p%e(i, :) /= 0
      end do
   end function observable_states

   !> The modes that have to move and cannot, of one stage, or the multipliers of a cycle of them.
   !> `tolerance` is that of the staircase, for each stage, and so is `thorough`.
   function fixed_modes(stages, anti, tolerance, thorough) result(modes)
      type(riccati_problem), intent(in) :: stages(:)
      logical, intent(in) :: anti
      logical, intent(in), optional :: thorough
      real(dp), intent(in) :: tolerance
      complex(dp), allocatable :: modes(:), again(:)
      ! Rounding scatters a defective multiplier by up to this share.
      real(dp), parameter :: same = 1e-3_dp
      ! The roundings of a stage in the product over a period.
      integer, parameter :: roundings = 8
      type(riccati_problem) :: pair
      integer :: shrunk(2), k
      logical :: ok

      if (size(stages) == 1) then
         call search_plant(controlled_pair(stages(1)), anti, tolerance, modes, thorough=thorough)
         return
      end if
      ! A product can hide an input that does act, so a multiplier counts only if another feedback
      ! leaves it in the same place.
      call under_regulator(1.0_dp, modes, shrunk(1))
      if (size(modes) == 0) return
      call under_regulator(7.0_dp, again, shrunk(2))
      again = again*2.0_dp**max(-100, min(100, shrunk(2) - shrunk(1)))
      modes = pack(modes, [(any(abs(again - modes(k)) <= same*abs(modes(k))), k=1, size(modes))])
      modes = unscaled_poles(modes, -shrunk(1))

   contains

      subroutine under_regulator(input_cost, found, halvings)
         real(dp), intent(in) :: input_cost
         complex(dp), allocatable, intent(out) :: found(:)
         integer, intent(out) :: halvings

         call regulated_pair(stages, input_cost, pair, halvings, ok)
         if (ok) call uncontrollable_modes(pair, anti, roundings*size(stages)*tolerance, found, ok)
         if (.not. ok) found = [complex(dp) ::]
      end subroutine under_regulator
   end function fixed_modes

   !> `uncontrollable_modes` of the pair, or none if that fails. The scaling for a solve suits the
   !> closed loop, and may have made the plant look graded, so it gets a scaling of its own.
   subroutine search_plant(pair, anti, tolerance, modes, undamped, thorough)
      type(riccati_problem), intent(in) :: pair
      logical, intent(in), optional :: thorough
      logical, intent(in) :: anti
      real(dp), intent(in) :: tolerance
      complex(dp), allocatable, intent(out) :: modes(:)
      real(dp), allocatable, intent(out), optional :: undamped(:, :)
      type(riccati_problem) :: plant
      type(diagonal_scaling) :: scaling
      logical :: ok

      plant = riccati_problem(pair%n, size(pair%b, 2), pair%discrete, pair%a, pair%b, 0*pair%a)
      plant%r = identity(plant%m)
      if (allocated(pair%e)) plant%e = pair%e
      call balance_problem(plant, .true., .false., scaling)
      call uncontrollable_modes(plant, anti, tolerance, modes, ok, undamped, thorough)
      modes = unscaled_poles(modes(:merge(size(modes), 0, ok)), scaling%time)
      if (.not. present(undamped)) return
      if (.not. ok) undamped = undamped(:, :0)
      call rescale(undamped, minval(scaling%column) - scaling%column, &
                   spread(0, 1, size(undamped, 2)))
   end subroutine search_plant

   !> The modes or multipliers that lie on the stability boundary, and that the cost does not see.
   function unseen_modes(stages, tolerance) result(modes)
      type(riccati_problem), intent(in) :: stages(:)
      real(dp), intent(in) :: tolerance
      complex(dp), allocatable :: modes(:)
      ! Rounding scatters a triple multiplier this far.
      real(dp), parameter :: near = 1e-4_dp
      type(riccati_problem), allocatable :: dual(:)
      real(dp), allocatable :: motions(:, :)
      integer :: k
      logical :: ok

      allocate (modes(0), dual(size(stages)))
      do k = 1, size(stages)
         call dual_pair(stages(k), dual(size(stages) + 1 - k), ok)
         if (.not. ok) return
      end do
      if (size(stages) == 1) then
         call search_plant(dual(1), .false., tolerance, modes, motions)
         modes = pack(modes, is_on_boundary(modes, stages(1)) .and. size(motions) > 0)
         return
      end if
      modes = fixed_modes(dual, .false., tolerance)
      modes = pack(modes, abs(stability_margin(modes, .true.)) <= near)
      ! The scattered parts of a multiplier on the circle lie on both sides of it.
      if (all(stability_margin(modes, .true.) < -sqrt(epsilon(near)))) modes = modes(:0)
   end function unseen_modes

   !> EV, where V spans the motions that cost nothing and neither grow nor die out.
   function unobservable_undamped_modes(p, tolerance) result(ev)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in) :: tolerance
      real(dp), allocatable :: ev(:, :)
      type(riccati_problem) :: pair
      complex(dp), allocatable :: modes(:)
      logical :: ok

      call dual_pair(p, pair, ok)
      if (ok) call search_plant(pair, .false., tolerance, modes, ev)
      if (.not. ok) ev = p%a(:, :0)
   end function unobservable_undamped_modes

   !> Whether some rows of A are lost in the rounding errors of others, so that their modes would
   !> look uncontrollable or undamped.
   logical function is_graded(p)
      type(riccati_problem), intent(in) :: p
      real(dp), parameter :: wide = 1e8_dp
      real(dp), allocatable :: a(:, :), sizes(:)

      a = p%a
      if (allocated(p%e_inverse)) a = times("NN", p%e_inverse, a)
      sizes = maxval(abs(a), dim=2)
      is_graded = minval(sizes, mask=sizes > 0) < maxval(sizes)/wide
   end function is_graded

   !> The pair whose uncontrollable modes are those that are unobservable in the cost.
   subroutine dual_pair(p, pair, ok)
      type(riccati_problem), intent(in) :: p
      type(riccati_problem), intent(out) :: pair
      logical, intent(out) :: ok
      real(dp), allocatable :: r_inverse(:, :)

      pair = riccati_problem(p%n, p%n, p%discrete)
      pair%a = transpose(p%a)
      pair%b = p%q
      if (allocated(p%e)) pair%e = transpose(p%e)
      if (allocated(p%e_inverse)) pair%e_inverse = transpose(p%e_inverse)
      ok = .true.
      if (.not. allocated(p%s)) return
      call invert_if_regular(p%r, r_inverse, ok)
      if (.not. ok) return
      pair%a = pair%a - times("NT", times("NN", p%s, r_inverse), p%b)
      pair%b = p%q - congruence("N", p%s, r_inverse)
      ! Rounding errors must not pass for weights.
      where (abs(pair%b) <= 4*(p%m + 1)*epsilon(1.0_dp)*congruence("N", abs(p%s), abs(r_inverse)))
         pair%b = 0
      end where
   end subroutine dual_pair

   !> A and E, with G among the inputs.
   type(riccati_problem) function controlled_pair(p) result(pair)
      type(riccati_problem), intent(in) :: p

      pair = p
      if (allocated(p%g)) pair%b = reshape([p%b, p%g], [p%n, p%m + p%n])
   end function controlled_pair

   !> Whether each mode of the plant lies on the stability boundary, as far as rounding shows.
   function is_on_boundary(modes, p) result(is)
      complex(dp), intent(in) :: modes(:)
      type(riccati_problem), intent(in) :: p
      logical :: is(size(modes))

      is = abs(stability_margin(modes, p%discrete)) <= &
           splitting_share*merge(1.0_dp, max(abs(modes), speed_of(p)/10), p%discrete)
   end function is_on_boundary

   !> How fast the open loop is.
   real(dp) function speed_of(p) result(speed)
      type(riccati_problem), intent(in) :: p

      speed = maxval(abs(p%a))
      if (allocated(p%e_inverse)) speed = maxval(abs(times("NN", p%e_inverse, p%a)))
   end function speed_of
end module hidden_modes
